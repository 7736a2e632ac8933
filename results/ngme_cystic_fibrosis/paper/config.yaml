name: ngme_cystic_fibrosis
title: Lung function in cystic fibrosis
aim: Fit the models of Section 6.1 of Asar et al. (2020), and check the law of each
  random part, as in their Table 3 and Figures 3 to 6. Give the restricted data with
  data=FILE.
caveat: null
code:
- ngme/cystic_fibrosis.py
sweep:
  dgp:
  - lung_register
scenarios: null
dgp:
  lung_register:
    file: null
    plausible: true
data: null
stand_in: Data simulated from the paper's NIG fit, in the shape of the Danish register,
  not the register's own.
methods:
- sample
- normal
- normal_intercept
- nig
- nig_subsampled
method:
  sample:
    use: cohort_sample
    patients: 6
  normal:
    use: lung_model
  normal_intercept:
    use: lung_model
    laws: nig
  nig:
    use: lung_model
    laws: nig
    effects_law: nig
  nig_subsampled:
    use: lung_model
    laws: nig
    effects_law: nig
    subsample: 0.2
    simulations: 0
estimands:
  Patients: patients
  Measurements: measurements
  Intercept: Intercept
  Diabetes: diabetes
  Years with pseudomonas: pseudomonas
  Age: age
  Cohort 1948: cohort1948
  Cohort 1958: cohort1958
  Cohort 1978: cohort1978
  Cohort 1988: cohort1988
  Cohort 1998: cohort1998
  Pancreatic sufficiency: sufficiency
  Age by cohort 1948: age:cohort1948
  Age by cohort 1958: age:cohort1958
  Age by cohort 1978: age:cohort1978
  Age by cohort 1988: age:cohort1988
  Age by cohort 1998: age:cohort1998
  Age by sufficiency: age:sufficiency
  Random intercept, variance: random.var(Intercept)
  Random intercept, mu: random.mu
  Random intercept, nu: random.nu
  Process, variance: process.variance
  Process, kappa: process.kappa
  Process, mu: process.mu
  Process, nu: process.nu
  Noise, variance: noise.variance
  Noise, mu: noise.mu
  Noise, nu: noise.nu
measures:
- estimate
- model_se
- runtime
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: null
notes: []
plots: null
labels: {}
seed: 1
replicates: 1
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/ngme_cystic_fibrosis/paper
scale: paper
backend:
  name: local
