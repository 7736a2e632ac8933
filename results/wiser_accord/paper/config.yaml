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
scenarios: null
dgp:
  accord:
    file: null
    plausible: true
data: null
stand_in: Simulated data in the shape of the ACCORD trial, not the trial's own.
methods:
- wiser_two_rounds
method:
  wiser_two_rounds:
    use: wiser
    rounds: 2
estimands: null
measures:
- estimate
- model_se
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
out: results/wiser_accord/paper
scale: paper
backend:
  name: local
