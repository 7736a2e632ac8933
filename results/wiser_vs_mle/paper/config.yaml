name: wiser_vs_mle
title: WiSER against maximum likelihood
aim: How much efficiency does WiSER give up to the full likelihood of the location-scale
  model, and what does the likelihood lose when its normal laws are wrong? This is
  Table 1 of German et al. (2022), and then the same methods on every replicate. The
  paper's WiSER has two rounds; our default runs to convergence.
caveat: null
code:
- wiser/vs_mle.py
sweep:
  dgp:
  - normal_normal_lognormal
  - mvt_gamma_invgamma
  m:
  - 1000
  n_i:
  - 10
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- wiser
- wiser_two_rounds
- model1
- model2
- model3
method:
  model1:
    use: location_scale
    random_scale: none
  model2:
    use: location_scale
    random_scale: independent
  model3:
    use: location_scale
    random_scale: correlated
estimands:
  beta1: Intercept
  beta2: x2
  beta3: x3
  beta4: x4
  beta5: x5
  tau1: scale.intercept
  tau1_marginal: within.Intercept
  tau2: within.w2
  tau3: within.w3
  tau4: within.w4
  tau5: within.w5
  Sigma11: random.var(Intercept)
  Sigma21: random.cov(Intercept,z2)
  Sigma31: random.cov(Intercept,z3)
  Sigma22: random.var(z2)
  Sigma32: random.cov(z2,z3)
  Sigma33: random.var(z3)
  v: scale.variance
  c1: scale.cov(Intercept,scale)
  c2: scale.cov(z2,scale)
  c3: scale.cov(z3,scale)
measures:
- bias
- empirical_se
- mean_se
- coverage
- relative_efficiency
- runtime
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: model3
reference_options: {}
published: wiser/vs_mle.csv
notes:
- when:
    method:
    - model2
    - model3
    parameter: beta1
  note: In the paper, a random scale lowers this standard error well below Model 1's
    on the same data. Here it hardly does, and ours matches the SD of the estimates
    over replicates. The cause is unknown.
plots: null
labels:
  dgp: Data
  normal_normal_lognormal: Normal
  mvt_gamma_invgamma: Heavy-tailed
  wiser: WiSER
  wiser_two_rounds: Two rounds
  model1: Model 1
  model2: Model 2
  model3: Model 3
  tau1_marginal: Marginal τ₁
seed: 1
replicates: 1000
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/wiser_vs_mle/paper
scale: paper
backend:
  name: local
