title: WiSER against the residual-SD heuristic
aim: >-
  Does regressing each subject's residual SD on its mean covariates find what drives the within-subject
  variance? This is the study of Web Appendix F in German et al. (2022). Age (tau3) has no effect, so its
  rejection rate is the type I error; the others are power.
code: [wiser/heuristic.py]

sweep:
  dgp: [age_dependent_spread]
  m: [1000, 2000, 3000, 4000, 5000, 6000]
  n_i: [10, 25, 50, 100, 1000]
methods: [wiser, wiser_two_rounds, residual_sd]
estimands: { tau2: within.sex, tau3: within.age, tau4: within.c, tau5: within.u }
measures: [rejection_rate, runtime]

# Computed from the per-replicate results that the authors made public. They ran two rounds, so the default is not compared.
published: wiser/heuristic.csv

replicates: 1000
labels:
  wiser_two_rounds: "WiSER, two rounds"
scales:
  smoke: { replicates: 3, sweep: { m: [100], n_i: [10] } }
  quick: { replicates: 200, sweep: { m: [1000, 2000], n_i: [10, 25, 50] } }
