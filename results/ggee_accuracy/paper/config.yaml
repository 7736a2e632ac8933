name: ggee_accuracy
title: Accuracy of grouped GEE
aim: Measure the error of the coefficients and of the groups under four working correlations,
  as in Tables 1 and 2 of Ito and Sugasawa (2023), and the coverage of sandwich and
  bootstrap intervals. `known_groups` is a GEE in each true group; it and `ggee_bootstrap`
  work with the true kind of correlation.
caveat: null
code:
- grouped_gee/accuracy.py
sweep:
  dgp:
  - correlated_binary
  correlation:
  - exchangeable
  - ar1
  m:
  - 180
  - 270
  n_i:
  - 10
  - 20
dgp: {}
data: null
stand_in: null
methods:
- ggee_id
- ggee_ex
- ggee_ar
- ggee_us
- naive_grouping
- known_groups
- ggee_bootstrap
method:
  ggee_bootstrap:
    use: grouped_gee
    correlation: matching
    errors: bootstrap
    resamples: 100
estimands:
  group1.x1: group1.x1
  group2.Intercept: group2.Intercept
  group3.x2: group3.x2
measures:
- squared_error_loss
- classification_error
- group_coverage
- bias
- coverage
- runtime
level: 0.95
reference: null
published: grouped_gee/accuracy.csv
notes:
- when:
    measure: squared_error_loss
    parameter: all
  note: 'Table 1 cannot be reached with the loss as defined: in every design, a GEE
    that is given the true groups (known_groups) exceeds the published loss under
    the right correlation. Without the intercept ours is much closer.'
- when:
    measure: squared_error_loss
    parameter: slopes
  note: That Table 1 leaves out the intercept is our inference. The cause of the remaining
    gap is unknown.
- when:
    measure: classification_error
  note: The cause is unknown. On a test data set the authors' code gives the same
    groups as ours under all four correlations.
- when:
    measure: classification_error
    n_i: 10
  note: Covariates that were drawn once for a design, and not for each replicate,
    would move such a cell by an SD of 0.3 to 0.5 points, which covers all but one
    of these gaps.
- when:
    measure: classification_error
    correlation: ar1
    n_i: 20
  note: No published error is below 1.2%, and wherever ours is below 1.4% the published
    one is 0.5 to 0.8 points higher.
- when:
    measure: classification_error
    correlation: exchangeable
    n_i: 20
    method: ggee_ex
  note: No published error is below 1.2%, and wherever ours is below 1.4% the published
    one is 0.5 to 0.8 points higher.
plots: []
seed: 1
replicates: 5000
limits:
- when:
    method: ggee_bootstrap
  replicates: 100
- when:
    method: ggee_bootstrap
    m: 270
  replicates: 0
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 2
out: results/ggee_accuracy/paper
scale: paper
backend:
  name: local
labels:
  ggee_id: ID
  ggee_ex: EX
  ggee_ar: AR
  ggee_us: US
  naive_grouping: NG
  known_groups: True groups
  ggee_bootstrap: Bootstrap
  exchangeable: Exchangeable
  ar1: AR(1)
target_power: 0.8
