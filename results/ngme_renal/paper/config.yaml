name: ngme_renal
title: Progress towards renal failure
aim: Fit the models of Section 6.2 of Asar et al. (2020), check their laws, and nowcast
  the probability that a patient needs referral, as in their Figures 7 to 9. The data
  are public, as data/srft_data.rda in the authors' R package (github.com/davidbolin/ngme).
  Give that file with data=FILE.
caveat: null
code:
- ngme/renal.py
sweep:
  dgp:
  - renal_cohort
scenarios: null
dgp:
  renal_cohort:
    file: null
    plausible: true
data: null
stand_in: Simulated NIG data in the shape of the Salford cohort, with parameters of
  our choosing, not the cohort's own.
methods:
- sample
- normal
- nig
method:
  sample:
    use: cohort_sample
    patients: 8
  normal:
    use: renal_model
    laws: normal
  nig:
    use: renal_model
    laws: nig
estimands:
  Patients: patients
  Measurements: measurements
  Intercept: Intercept
  Female: female
  Baseline age: baseline_age
  Years of follow-up: follow_up
  Years past age 56.5: past_knot
  Random intercept, variance: random.var(Intercept)
  Random intercept, mu: random.mu
  Random intercept, nu: random.nu
  Process, variance: process.variance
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
out: results/ngme_renal/paper
scale: paper
backend:
  name: local
