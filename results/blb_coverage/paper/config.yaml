name: blb_coverage
title: Coverage of the bag of little bootstraps under both centrings
aim: Zhou et al. (2022) measure only the widths of their intervals. Measure how often
  the intervals cover when they are centred on the subsets' estimates, as in the paper,
  and on the full-data estimate, as by default here.
caveat: null
code:
- blb/coverage.py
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
- blb_full
- blb_subsets
- lmm
method: {}
estimands:
  intercept: Intercept
  slope: x2
  var(intercept): random.var(Intercept)
  covariance: random.cov(Intercept,z2)
  var(slope): random.var(z2)
  noise variance: noise.variance
measures:
- coverage
- width
- empirical_se
- model_se
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: null
notes: []
plots: null
labels:
  dgp: Design
  lmm_normal: Normal
  lmm_skewed: Skewed
seed: 1
replicates: 400
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: null
out: results/blb_coverage/paper
scale: paper
backend:
  name: local
