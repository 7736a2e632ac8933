name: blb_accord
title: Intervals for the ACCORD trial by the bag of little bootstraps
aim: Fit the model of Table 1 of Zhou et al. (2022), a random intercept and slope
  for fasting plasma glucose, and compare the intervals of BLB, the bootstrap and
  Wald. Give the restricted data with data=FILE.
caveat: null
code:
- blb/accord.py
sweep:
  dgp:
  - accord
scenarios: null
dgp:
  accord:
    file: null
    plausible: true
data: null
stand_in: Simulated data in the shape of the ACCORD trial, not the trial's own.
methods:
- blb
- bootstrap
- lmm
method:
  blb:
    gamma: 0.8
    subsets: 30
  bootstrap:
    resamples: 2000
estimands: null
measures:
- estimate
- width
- runtime
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: null
notes: []
plots: []
labels: {}
seed: 1
replicates: 1
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/blb_accord/paper
scale: paper
backend:
  name: local
