title: Progress towards renal failure
aim: >-
  Fit the models of Section 6.2 of Asar et al. (2020), check their laws, and nowcast the probability that a
  patient needs referral, as in their Figures 7 to 9. The data are public, as
  data/srft_data.rda in the authors' R package (github.com/davidbolin/ngme). Give that file with data=FILE.
code: [ngme/renal.py]
sweep:
  dgp: [renal_cohort]
dgp:
  renal_cohort: {file: "${data}", plausible: true}
stand_in: Simulated NIG data in the shape of the Salford cohort, with parameters of our choosing, not the cohort's own.
methods: [sample, normal, nig]
method:
  sample: {use: cohort_sample, patients: 8}
  normal: {use: renal_model, laws: normal}
  nig: {use: renal_model, laws: nig}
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
measures: [estimate, model_se, runtime]
replicates: 1
scales:
  smoke:
    replicates: 1
    dgp: {renal_cohort: {m: 60}}
    method: {normal: &few {simulations: 19}, nig: {simulations: 0}}
  quick:
    dgp: {renal_cohort: {m: 2000}}
    method: {normal: *few, nig: *few}
