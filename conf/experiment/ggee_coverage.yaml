title: Intervals after grouping
aim: >-
  Measure how often the intervals of grouped GEE cover, by the sandwich and by the cluster bootstrap, beside those
  of a GEE in each true group. All three work with the true kind of correlation. The designs are those of Ito and
  Sugasawa (2023) with 180 subjects, but the paper has no such study.
code: [grouped_gee/coverage.py]
sweep:
  dgp: [correlated_binary]
  correlation: [exchangeable, ar1]
  n_i: [10, 20]
methods: [ggee_sandwich, ggee_bootstrap, known_groups]
method:
  ggee_sandwich: {use: grouped_gee, correlation: matching}
  ggee_bootstrap: {use: grouped_gee, correlation: matching, errors: bootstrap, resamples: 100}
measures: [group_coverage, squared_error_loss, runtime]
plots: []
replicates: 200
labels:
  ggee_sandwich: Sandwich
  ggee_bootstrap: Bootstrap
  known_groups: True groups
  exchangeable: Exchangeable
  ar1: AR(1)
scales:
  smoke:
    sweep: {n_i: [10]}
    method: {ggee_bootstrap: {resamples: 10}}
  quick:
    replicates: 20
