title: Five analyses of a trial with dropout
aim: Which analyses still estimate the effect at the last visit when more patients leave one arm?
code: [study.py]
sweep:
  dgp: [longitudinal_trial]
  mechanism: [mcar, mar, mnar]
dgp:
  longitudinal_trial: {m: 200, effect: 0.5, covariance: ar1, correlation: 0.7, dropout: [0.2, 0.4]}
methods: [complete_cases, locf, gee, lmm, mmrm]
method:
  gee: {formula: &mean "y ~ base + factor(visit) + factor(visit):arm", subject: id, correlation: independence}
  lmm: {formula: "y ~ base + factor(visit) + factor(visit):arm + (1 + t | id)", reml: true}
  mmrm: {formula: *mean, subject: id, time: visit, covariance: unstructured}
estimands: {effect: "factor(visit)[4]:arm"}
measures: [bias, empirical_se, coverage, rejection_rate]
replicates: 1000
labels:
  {mechanism: Dropout, mcar: MCAR, mar: MAR, mnar: MNAR, rejection_rate: Power,
   complete_cases: Complete cases, locf: LOCF, gee: GEE, lmm: Mixed model, mmrm: MMRM}
