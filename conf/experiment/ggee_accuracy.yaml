title: Accuracy of grouped GEE
aim: >-
  Measure the error of the coefficients and of the groups under four working correlations, as in Tables 1 and 2
  of Ito and Sugasawa (2023). The paper prints intercepts of 0, 1 and -1, and a script in the authors' repository
  has intercepts of zero. Both are run. Table 1 is judged on the authors' intercepts and their loss over the
  slopes, and Table 2 on the printed intercepts.
code: [grouped_gee/accuracy.py]
sweep:
  dgp: [zero_intercepts, correlated_binary]
  correlation: [exchangeable, ar1]
  m: [180, 270]
  n_i: [10, 20]
methods: [ggee_id, ggee_ex, ggee_ar, ggee_us, naive_grouping]
estimands: {group1.x1: group1.x1, group2.Intercept: group2.Intercept, group3.x2: group3.x2}
measures: [squared_error_loss, classification_error, group_coverage, bias, coverage, runtime]
plots: []
replicates: 5000
# Each published loss is the mean of the three rows of Table 1, whose labels are arbitrary.
published: grouped_gee/accuracy.csv
notes:
  - when: {measure: squared_error_loss}
    note: The authors' intercepts close most of the gap to the printed design. The cause of the rest is unknown.
  - when: {measure: classification_error}
    note: >-
      The cause is unknown. On a test data set the authors' code gives the same groups as ours under all four
      correlations. Intercepts of zero widen the gap. Also ruled out with 20 visits: covariates that are drawn
      once, recycled or uncorrelated; 15 visits; Pearson residuals; a single iteration; and logistic, mixture or
      single k-means starts.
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
scales:
  smoke:
    sweep: {m: [180], n_i: [10]}
  quick:
    replicates: 200
