title: Intervals for the ACCORD trial by the bag of little bootstraps
aim: >-
  Fit the model of Table 1 of Zhou et al. (2022), a random intercept and slope for fasting plasma glucose, and
  compare the intervals of BLB, the bootstrap and Wald. Give the restricted data with data=FILE.
code: [blb/accord.py]
sweep:
  dgp: [accord]
dgp:
  accord: {file: "${data}", plausible: true}
stand_in: Simulated data in the shape of the ACCORD trial, not the trial's own.
methods: [blb, bootstrap, lmm]
method:
  blb: {gamma: 0.8, subsets: 30}
  bootstrap: {resamples: 2000}
measures: [estimate, width, runtime]
plots: []
replicates: 1
scales:
  smoke:
    replicates: 1
    method: {blb: {subsets: 2}, bootstrap: {resamples: 100}}
