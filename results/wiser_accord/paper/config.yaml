name: wiser_accord
title: Glycaemic variability in the ACCORD trial
aim: 'Fit the model of Table 4 of German et al. (2022): the mean and the within-subject
  variance of fasting plasma glucose, by two rounds of WiSER. Give the restricted
  data with data=FILE.'
caveat: null
code:
- wiser/case_studies.py
sweep:
  dgp:
  - accord
dgp:
  accord:
    file: null
data: null
stand_in: Simulated data in the shape of the ACCORD trial, not the trial's own.
methods:
- wiser_two_rounds
method: {}
estimands: null
measures:
- estimate
- model_se
- runtime
level: 0.95
reference: null
published: null
notes: []
plots: []
seed: 1
replicates: 1
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 2
out: results/wiser_accord/paper
scale: paper
backend:
  name: local
labels: {}
target_power: 0.8
