name: ggee_assignment
title: Assigning subjects to groups
aim: 'Compare two rules that give each subject a group in grouped GEE: the raw residuals
  of Ito and Sugasawa (2023), and the likelihood of a Gaussian copula. The data have
  180 subjects in three groups, with 10 binary responses each.'
caveat: null
code:
- grouped_gee/assignment.py
sweep:
  dgp:
  - exchangeable
  - ar1
  - independence
  - repeated_draws
scenarios: null
dgp:
  exchangeable:
    use: correlated_binary
  ar1:
    use: correlated_binary
    correlation: ar1
  independence:
    use: correlated_binary
    rho: 0
data: null
stand_in: null
methods:
- by_residuals
- by_likelihood
method:
  by_residuals:
    use: grouped_gee
    sweep:
      correlation:
      - exchangeable
      - ar1
      - independence
  by_likelihood:
    use: grouped_gee
    assignment: likelihood
    sweep:
      correlation:
      - exchangeable
      - ar1
      - independence
estimands: null
measures:
- classification_error
- squared_error_loss
- runtime
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: by_residuals
reference_options: {}
published: null
notes: []
plots: []
labels:
  dgp: True dependence
  correlation: Working correlation
  exchangeable: Exchangeable
  ar1: AR(1)
  independence: Independence
  repeated_draws: Repeated draws
  by_residuals: By residuals
  by_likelihood: By the copula
seed: 1
replicates: 200
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: null
out: results/ggee_assignment/paper
scale: paper
backend:
  name: local
