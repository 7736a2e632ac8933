name: ggee_accuracy
title: Accuracy of grouped GEE
aim: Measure the error of the coefficients and of the groups under four working correlations,
  as in Tables 1 and 2 of Ito and Sugasawa (2023). The paper prints intercepts of
  0, 1 and -1, and a script in the authors' repository has intercepts of zero. Both
  are run. Table 1 is judged on the authors' intercepts and their loss over the slopes,
  and Table 2 on the printed intercepts.
caveat: null
code:
- grouped_gee/accuracy.py
sweep:
  dgp:
  - zero_intercepts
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
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- ggee_id
- ggee_ex
- ggee_ar
- ggee_us
- naive_grouping
method: {}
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
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: grouped_gee/accuracy.csv
notes:
- when:
    measure: squared_error_loss
  note: The authors' intercepts close most of the gap to the printed design. The cause
    of the rest is unknown.
- when:
    measure: classification_error
  note: 'The cause is unknown. On a test data set the authors'' code gives the same
    groups as ours under all four correlations. Intercepts of zero widen the gap.
    Also ruled out with 20 visits: covariates that are drawn once, recycled or uncorrelated;
    15 visits; Pearson residuals; a single iteration; and logistic, mixture or single
    k-means starts.'
plots: []
labels:
  zero_intercepts: Authors'
  correlated_binary: Printed
  dgp: Intercepts
  ggee_id: ID
  ggee_ex: EX
  ggee_ar: AR
  ggee_us: US
  naive_grouping: NG
  exchangeable: Exchangeable
  ar1: AR(1)
seed: 1
replicates: 5000
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/ggee_accuracy/paper
scale: paper
backend:
  name: local
