name: ggee_coverage
title: Intervals after grouping
aim: Measure how often the intervals of grouped GEE cover, by the sandwich and by
  the cluster bootstrap, beside those of a GEE in each true group. These three work
  with the true kind of correlation. The mixture is fitted with each kind, so that
  in each design one of its models is wrong. The designs are those of Ito and Sugasawa
  (2023) with 180 subjects. Their supplement has a study of coverage, which we do
  not have.
caveat: null
code:
- grouped_gee/coverage.py
sweep:
  dgp:
  - correlated_binary
  correlation:
  - exchangeable
  - ar1
  n_i:
  - 10
  - 20
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- ggee_sandwich
- ggee_bootstrap
- known_groups
- mixture_exchangeable
- mixture_ar1
method:
  ggee_sandwich:
    use: grouped_gee
    correlation: matching
  ggee_bootstrap:
    use: grouped_gee
    correlation: matching
    errors: bootstrap
    resamples: 100
  mixture_exchangeable:
    use: grouped_gee
    correlation: exchangeable
    assignment: mixture
  mixture_ar1:
    use: grouped_gee
    correlation: ar1
    assignment: mixture
estimands: null
measures:
- group_coverage
- squared_error_loss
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
labels:
  ggee_sandwich: Sandwich
  ggee_bootstrap: Bootstrap
  known_groups: True groups
  mixture_exchangeable: Exchangeable mixture
  mixture_ar1: AR(1) mixture
  exchangeable: Exchangeable
  ar1: AR(1)
seed: 1
replicates: 200
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/ggee_coverage/paper
scale: paper
backend:
  name: local
