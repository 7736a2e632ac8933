name: ngme_paths
title: Paths under two operators, and the limits of the NIG law
aim: Drive a one-sided and a symmetric operator with the same NIG noise, as in Figure
  2 of Asar et al. (2020). Both paths have the exponential covariance, but only the
  symmetric one looks the same backwards in time. Also draw Figure 11, the distances
  from the NIG law to its two limits.
caveat: null
code:
- ngme/paths.py
- ngme/limits.py
sweep:
  dgp:
  - nig_shocks
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- two_operators
method: {}
estimands: null
own_estimands: {}
measures:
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
part: null
jobs: 1
out: results/ngme_paths/paper
scale: paper
backend:
  name: local
