name: wiser_whs
title: Variability of activity in the Women's Health Study
aim: 'Fit the model of Table 3 of German et al. (2022): the mean and the within-subject
  variance of log10 steps in five minutes, by four rounds of WiSER, beside a linear
  mixed model. Give the restricted data with data=FILE.'
caveat: null
code:
- wiser/case_studies.py
sweep:
  dgp:
  - womens_health
scenarios: null
dgp:
  womens_health:
    file: null
    plausible: true
data: null
stand_in: Simulated data in the shape of the Women's Health Study, not the study's
  own.
methods:
- lmm
- wiser_four_rounds
method:
  wiser_four_rounds:
    use: wiser
    rounds: 4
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
out: results/wiser_whs/paper
scale: paper
backend:
  name: local
