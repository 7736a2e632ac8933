name: blb_resamples
title: Accuracy of the bag of little bootstraps against the number of resamples
aim: Measure how the error of the variance components' interval widths falls with
  the resamples of each subset, which is the subject of Section S6 of Zhou et al.
  (2022).
caveat: We lack the paper's supplement, so the sizes are our choice and no value is
  compared.
code:
- blb/resamples.py
sweep:
  dgp:
  - lmm_normal
  - lmm_skewed
  m:
  - 20000
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- blb
method:
  blb:
    gamma: 0.6
    subsets: 10
    resamples: 1000
    centre: subsets
estimands: null
own_estimands: {}
measures:
- width_error_by_resamples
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
  dgp: Design
  lmm_normal: Normal
  lmm_skewed: Skewed
seed: 1
replicates: 25
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/blb_resamples/paper
scale: paper
backend:
  name: local
