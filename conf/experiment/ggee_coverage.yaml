title: Intervals after grouping
aim: >-
  Measure how often the intervals of grouped GEE cover, by the sandwich and by the cluster bootstrap, beside those
  of a GEE in each true group. These three work with the true kind of correlation. The mixture is fitted with each kind,
  so that in each design one of its models is wrong. The designs are those of Ito and Sugasawa (2023) with 180 subjects.
  Their supplement has a study of coverage, which we do not have.
code: [grouped_gee/coverage.py]
sweep:
  dgp: [correlated_binary]
  correlation: [exchangeable, ar1]
  n_i: [10, 20]
methods: [ggee_sandwich, ggee_bootstrap, known_groups, mixture_exchangeable, mixture_ar1]
method:
  ggee_sandwich: {use: grouped_gee, correlation: matching}
  ggee_bootstrap: {use: grouped_gee, correlation: matching, errors: bootstrap, resamples: 100}
  mixture_exchangeable: {use: grouped_gee, correlation: exchangeable, assignment: mixture}
  mixture_ar1: {use: grouped_gee, correlation: ar1, assignment: mixture}
measures: [group_coverage, squared_error_loss, runtime]
plots: []
replicates: 200
labels:
  ggee_sandwich: Sandwich
  ggee_bootstrap: Bootstrap
  known_groups: True groups
  mixture_exchangeable: Exchangeable mixture
  mixture_ar1: AR(1) mixture
  exchangeable: Exchangeable
  ar1: AR(1)
scales:
  smoke:
    sweep: {n_i: [10]}
    method: {ggee_bootstrap: {resamples: 10}}
  quick:
    replicates: 20
