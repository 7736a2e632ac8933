name: wiser_scan
title: Score tests of many covariates against one WiSER fit
aim: Do a scan's p-values hold their level far in the tails, for common and for rare
  covariates, when the errors and the random scale have heavy tails? Is its power
  near that of a refit? German et al. (2022) have no such study.
caveat: null
code:
- wiser/scan.py
sweep:
  dgp:
  - carriers
  m:
  - 5000
scenarios:
- frequency: 0.3
  mean_effect: 0.0
  within_effect: 0.0
  count: 5000
- frequency: 0.01
  mean_effect: 0.0
  within_effect: 0.0
  count: 5000
- frequency: 0.3
  mean_effect: 0.14
  within_effect: 0.0
  count: 1
- frequency: 0.3
  mean_effect: 0.0
  within_effect: 0.15
  count: 1
- frequency: 0.01
  mean_effect: 0.65
  within_effect: 0.0
  count: 1
- frequency: 0.01
  mean_effect: 0.0
  within_effect: 0.7
  count: 1
dgp: {}
data: null
stand_in: null
methods:
- scan
- normal_tails
- refit
method: {}
estimands: null
measures:
- rejected_at_0.001
- rejected_at_0.0001
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: null
notes: []
plots: []
labels:
  frequency: Share of carriers
  mean_effect: Effect on the mean
  within_effect: Effect on the log variance
  parameter: Test
seed: 1
replicates: 400
limits:
- when:
    count: 5000
    method: refit
  replicates: 0
- when:
    count: 1
    method: normal_tails
  replicates: 0
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 2
out: results/wiser_scan/paper
scale: paper
backend:
  name: local
