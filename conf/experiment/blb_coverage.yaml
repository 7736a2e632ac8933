title: Coverage of the bag of little bootstraps under both centrings
aim: >-
  Zhou et al. (2022) measure only the widths of their intervals. Measure how often the intervals cover when they are
  centred on the subsets' estimates, as in the paper, and on the full-data estimate, as by default here.
code: [blb/coverage.py]
sweep:
  dgp: [lmm_normal, lmm_skewed]
  m: [20000]
methods: [blb_full, blb_subsets, lmm]
estimands:
  intercept: Intercept
  slope: x2
  var(intercept): random.var(Intercept)
  covariance: random.cov(Intercept,z2)
  var(slope): random.var(z2)
  noise variance: noise.variance
measures: [coverage, width, empirical_se, model_se]
replicates: 400
labels:
  dgp: Design
  lmm_normal: Normal
  lmm_skewed: Skewed
scales:
  smoke: {sweep: {m: [300]}}
  quick: {replicates: 100}
