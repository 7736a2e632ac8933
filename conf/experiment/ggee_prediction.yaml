title: Prediction by grouped GEE and four competitors
aim: >-
  Measure the error in predicting each subject's next success probability when subjects fall into exact groups
  (S1), rough groups (S2) or none (S3), as in Table 4 of Ito and Sugasawa (2023). The number of groups is chosen
  once for each data set, under an exchangeable correlation.
code: [grouped_gee/prediction.py]
sweep:
  dgp: [correlated_binary]
  scenario: [S1, S2, S3]
  n_i: [10, 20]
methods: [ggee_ex, ggee_us, random_coefficients, latent_class_mixture, mixed_model_tree, pairwise_lasso]
method:
  ggee_ex: &choose {groups: [2, 3, 4, 5, 6, 7], chosen_under: exchangeable}
  ggee_us: *choose
  latent_class_mixture: *choose
measures: [prediction_rmse, runtime]
plots: []
replicates: 1000
published: grouped_gee/prediction.csv
notes:
  - when: {method: mixed_model_tree}
    note: >-
      The published row matches a call in which subject identifiers are not aligned with the rows. We use the
      right identifiers.
    comparable: false
  - when: {method: [ggee_ex, ggee_us], scenario: [S1, S2], n_i: 20}
    note: >-
      The cause is unknown. With 20 visits we also misplace fewer subjects than Table 2 reports, which would lower
      this error.
  - when: {method: [random_coefficients, latent_class_mixture, pairwise_lasso]}
    note: The cause is unknown. This competitor is our own implementation, not the one that the authors ran.
labels:
  ggee_ex: EX
  ggee_us: US
  random_coefficients: RC
  latent_class_mixture: LCM
  mixed_model_tree: MT
  pairwise_lasso: PWL
scales:
  smoke:
    replicates: 2
    sweep: {scenario: [S1, S3], n_i: [10]}
  quick:
    replicates: 30
