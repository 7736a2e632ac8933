title: Seven analyses of a trial with dropout
aim: Which analyses still estimate the effect at the last visit when more patients leave one arm?
code: [study.py]
sweep:
  dgp: [longitudinal_trial]
  mechanism: [mcar, mar, mnar]
dgp:
  longitudinal_trial: {m: 200, effect: 0.5, covariance: ar1, correlation: 0.7, dropout: [0.2, 0.4]}
methods: [complete_cases, locf, gee, weighted_gee, lmm, mmrm, impute]
method:
  gee: {formula: &mean "y ~ base + factor(visit) + factor(visit):arm", subject: id, correlation: independence}
  weighted_gee: {formula: *mean, subject: id, time: visit, staying: "~ y + arm"}
  lmm: {formula: "y ~ base + factor(visit) + factor(visit):arm + (1 + t | id)", reml: true}
  mmrm: {formula: *mean, subject: id, time: visit, covariance: unstructured}
  impute: {formula: *mean, subject: id, time: visit, arm: arm, reference: 0, adjust: "~ base",
           method: multiple, imputations: 20}
estimands: {effect: "factor(visit)[4]:arm"}
measures: [bias, empirical_se, coverage, rejection_rate]
replicates: 1000
labels:
  {mechanism: Dropout, mcar: MCAR, mar: MAR, mnar: MNAR, rejection_rate: Power,
   complete_cases: Complete cases, locf: LOCF, gee: GEE, weighted_gee: Weighted GEE,
   lmm: Mixed model, mmrm: MMRM, impute: Multiple imputation}
