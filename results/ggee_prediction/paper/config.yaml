name: ggee_prediction
title: Prediction by grouped GEE and four competitors
aim: Measure the error in predicting each subject's next success probability when
  subjects fall into exact groups (S1), rough groups (S2) or none (S3), as in Table
  4 of Ito and Sugasawa (2023). The number of groups is chosen once for each data
  set, under an exchangeable correlation.
caveat: null
code:
- grouped_gee/prediction.py
sweep:
  dgp:
  - correlated_binary
  scenario:
  - S1
  - S2
  - S3
  n_i:
  - 10
  - 20
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- ggee_ex
- ggee_us
- random_coefficients
- latent_class_mixture
- mixed_model_tree
- pairwise_lasso
method:
  ggee_ex:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
    chosen_under: exchangeable
  ggee_us:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
    chosen_under: exchangeable
  latent_class_mixture:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
    chosen_under: exchangeable
estimands: null
measures:
- prediction_rmse
- runtime
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: grouped_gee/prediction.csv
notes:
- when:
    method: mixed_model_tree
  note: The published row matches a call in which subject identifiers are not aligned
    with the rows. We use the right identifiers.
  comparable: false
- when:
    method:
    - ggee_ex
    - ggee_us
    scenario:
    - S1
    - S2
    n_i: 20
  note: The cause is unknown. With 20 visits we also misplace fewer subjects than
    Table 2 reports, which would lower this error.
- when:
    method:
    - random_coefficients
    - latent_class_mixture
    - pairwise_lasso
  note: The cause is unknown. This competitor is our own implementation, not the one
    that the authors ran.
plots: []
labels:
  ggee_ex: EX
  ggee_us: US
  random_coefficients: RC
  latent_class_mixture: LCM
  mixed_model_tree: MT
  pairwise_lasso: PWL
seed: 1
replicates: 1000
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: null
out: results/ggee_prediction/paper
scale: paper
backend:
  name: local
