name: ngme_fixed_effects
title: Fixed effects with and without a latent process
aim: Do intervals for the fixed effects cover when the model leaves out the process,
  or takes its law to be normal? These are Tables 5 and 6 of Asar et al. (2020), on
  256 patients with cystic fibrosis.
caveat: The parameters are the paper's. Visit times and covariates are a stand-in,
  drawn for each replicate from the summaries that it prints of the Danish register.
code:
- ngme/fixed_effects.py
sweep:
  dgp:
  - cystic_fibrosis_normal
  - cystic_fibrosis_nig
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- linear
- random_intercept
- random_slope
- random_slope_in_age
- normal
- nig
method:
  linear:
    use: least_squares
  random_intercept:
    use: lmm
  random_slope:
    use: intercept_and_slope
    column: pseudomonas
  random_slope_in_age:
    use: intercept_and_slope
    column: age
  normal:
    use: ngme
    process: matern
  nig:
    use: ngme
    process: matern
    effects_law: nig
    process_law: nig
    noise_law: nig
estimands:
  Intercept: Intercept
  Diabetes: diabetes
  Years with pseudomonas: pseudomonas
  Age: age
  Cohort 1958: cohort1958
  Cohort 1978: cohort1978
  Pancreatic sufficiency: sufficiency
  Age by cohort 1958: age:cohort1958
  Age by cohort 1978: age:cohort1978
  Age by sufficiency: age:sufficiency
measures:
- relative_bias
- coverage
- mean_se
- empirical_se
- ratio_to_truth
- recovered
- runtime
level: 0.9
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: ngme/fixed_effects.csv
notes:
- when:
    measure: mean_se
  note: A standard error depends on the visit times and covariates, and the paper's
    are not public.
  comparable: false
- when:
    measure: coverage
    method:
    - linear
    - random_intercept
    - random_slope
  note: How far a wrong model under-covers depends on the visits and covariates, which
    are a stand-in. The paper's SEs show that its design differs from ours, most of
    all for pancreatic sufficiency.
plots: null
labels: {}
seed: 1
replicates: 250
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: null
out: results/ngme_fixed_effects/paper
scale: paper
backend:
  name: local
