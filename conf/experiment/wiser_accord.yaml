title: Glycaemic variability in the ACCORD trial
aim: >-
  Fit the model of Table 4 of German et al. (2022): the mean and the within-subject variance of fasting plasma
  glucose, by two rounds of WiSER. Give the restricted data with data=FILE.
code: [wiser/case_studies.py]
sweep:
  dgp: [accord]
dgp:
  accord: {file: "${data}", plausible: true}
stand_in: Simulated data in the shape of the ACCORD trial, not the trial's own.
methods: [wiser_two_rounds]
method:
  wiser_two_rounds: {use: wiser, rounds: 2} # begins again from the default fit if a round fails
measures: [estimate, model_se, runtime]
plots: []
replicates: 1
scales:
  smoke: {replicates: 1}
