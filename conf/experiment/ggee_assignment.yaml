title: Assigning subjects to groups
aim: >-
  Compare two rules that give each subject a group in grouped GEE: the raw residuals of Ito and Sugasawa (2023), and the
  likelihood of a Gaussian copula. The data have 180 subjects in three groups, with 10 binary responses each.
code: [grouped_gee/assignment.py]
dgp:
  exchangeable: {use: correlated_binary}
  ar1: {use: correlated_binary, correlation: ar1}
  independence: {use: correlated_binary, rho: 0}
sweep:
  dgp: [exchangeable, ar1, independence, repeated_draws]
methods: [by_residuals, by_likelihood]
method:
  by_residuals: {use: grouped_gee, sweep: &working {correlation: [exchangeable, ar1, independence]}}
  by_likelihood: {use: grouped_gee, assignment: likelihood, sweep: *working}
reference: by_residuals
measures: [classification_error, squared_error_loss, runtime]
plots: []
replicates: 200
labels:
  dgp: True dependence
  correlation: Working correlation
  exchangeable: Exchangeable
  ar1: AR(1)
  independence: Independence
  repeated_draws: Repeated draws
  by_residuals: By residuals
  by_likelihood: By the copula
scales:
  smoke: {replicates: 2}
  quick: {replicates: 20}
