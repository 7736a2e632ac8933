title: Variability of activity in the Women's Health Study
aim: >-
  Fit the model of Table 3 of German et al. (2022): the mean and the within-subject variance of log10 steps in
  five minutes, by four rounds of WiSER, beside a linear mixed model. Give the restricted data with data=FILE.
code: [wiser/case_studies.py]
sweep:
  dgp: [womens_health]
dgp:
  womens_health: {file: "${data}", plausible: true}
stand_in: Simulated data in the shape of the Women's Health Study, not the study's own.
methods: [lmm, wiser_four_rounds]
method:
  wiser_four_rounds: {use: wiser, rounds: 4}
measures: [estimate, model_se, runtime]
plots: []
replicates: 1
scales:
  smoke:
    replicates: 1
    dgp:
      womens_health: {m: 1000}
