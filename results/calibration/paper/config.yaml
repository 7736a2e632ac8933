name: calibration
title: Calibration of every estimator
aim: Measure how often each estimator's 95% intervals cover, how often its 5% tests
  reject a true null, and how often it fails, with few, middling and many subjects,
  under its own model and under a wrong one.
caveat: null
code:
- calibration/designs.py
- calibration/outputs.py
sweep:
  model:
  - own
  - wrong
scenarios:
- dgp: linear
  m: 10
- dgp: linear
  m: 40
- dgp: linear
  m: 200
- dgp: linear
  m: 1000
- dgp: linear
  m: 5000
- dgp: counts
  m: 15
- dgp: counts
  m: 40
- dgp: counts
  m: 200
- dgp: binary
  m: 15
- dgp: binary
  m: 40
- dgp: binary
  m: 200
- dgp: groups
  m: 30
- dgp: groups
  m: 120
- dgp: groups
  m: 600
- dgp: scales
  m: 20
- dgp: scales
  m: 60
- dgp: scales
  m: 200
- dgp: scales
  m: 1000
- dgp: scales
  m: 5000
- dgp: serial
  m: 15
- dgp: serial
  m: 40
- dgp: serial
  m: 200
- dgp: outliers
  m: 15
- dgp: outliers
  m: 40
- dgp: outliers
  m: 200
- dgp: sites
  m: 200
- dgp: sites
  m: 1000
- dgp: sites
  m: 5000
- dgp: nested
  m: 10
- dgp: nested
  m: 40
- dgp: nested
  m: 200
- dgp: nested_binary
  m: 15
- dgp: nested_binary
  m: 40
- dgp: nested_binary
  m: 100
- dgp: crossed
  m: 10
- dgp: crossed
  m: 20
- dgp: crossed
  m: 40
- dgp: crossed_binary
  m: 10
- dgp: crossed_binary
  m: 20
- dgp: crossed_binary
  m: 40
- dgp: autoregressive
  m: 10
- dgp: autoregressive
  m: 40
- dgp: autoregressive
  m: 200
- dgp: overdispersed
  m: 15
- dgp: overdispersed
  m: 40
- dgp: overdispersed
  m: 200
- dgp: dropout
  m: 30
- dgp: dropout
  m: 90
- dgp: dropout
  m: 210
- dgp: jumps
  m: 30
- dgp: jumps
  m: 90
- dgp: jumps
  m: 210
dgp: {}
data: null
stand_in: null
methods:
- lmm
- lmm_satterthwaite
- mmrm
- bootstrap
- blb
- glmm_poisson
- gee
- gee_corrected
- glmm_binary
- grouped_gee
- grouped_gee_residuals
- wiser
- wiser_corrected
- location_scale
- blb_wiser
- ngme
- ngme_t
- blb_sites
- lmm_nested
- glmm_nested
- lmm_crossed
- glmm_crossed
- lmm_ar1
- glmm_negative_binomial
- glm_clustered
- impute_multiple
- weighted_gee
- impute_jackknife
- grouped_gee_mixture
- ngme_symmetric_t
method:
  lmm:
    formula: y ~ arm + age + t + (1 + t | id)
  lmm_satterthwaite:
    use: lmm
    formula: y ~ arm + age + t + (1 + t | id)
    reml: true
    df: satterthwaite
  mmrm:
    formula: y ~ arm + age + t
    time: t
  bootstrap:
    formula: y ~ arm + age + t + (1 + t | id)
    resamples: 200
  blb:
    formula: y ~ arm + age + t + (1 + t | id)
    subsets: 3
    resamples: 100
  glmm_poisson:
    use: glmm
    formula: y ~ arm + age + t + (1 | id)
    family: poisson
  gee:
    formula: y ~ arm + age + t
    family: poisson
    correlation: exchangeable
  gee_corrected:
    use: gee
    formula: y ~ arm + age + t
    family: poisson
    correlation: exchangeable
    errors: kauermann_carroll
    df: satterthwaite
  glmm_binary:
    use: glmm
    formula: y ~ arm + age + t + (1 | id)
    family: binomial
  grouped_gee:
    formula: y ~ dose + placebo
    family: gamma
  grouped_gee_residuals:
    use: grouped_gee
    formula: y ~ dose + placebo
    family: gamma
    assignment: residuals
  wiser:
    formula: y ~ arm + age + t + (1 | id)
    variance: ~ arm + age
  wiser_corrected:
    use: wiser
    formula: y ~ arm + age + t + (1 | id)
    variance: ~ arm + age
    errors: mancl_derouen
    df: satterthwaite
  location_scale:
    formula: y ~ arm + age + t + (1 | id)
    variance: ~ arm + age
  blb_wiser:
    use: blb
    formula: y ~ arm + age + t + (1 | id)
    variance: ~ arm + age
    estimator: wiser
    subsets: 3
    resamples: 100
  ngme:
    formula: y ~ arm + age + t + (1 | id)
    time: t
    process: exponential
  ngme_t:
    use: ngme
    formula: y ~ arm + age + t + (1 | id)
    process: null
    noise_law: t
  blb_sites:
    formula: y ~ arm + age + t + (1 | id)
    subsets: 3
    resamples: 100
  lmm_nested:
    use: lmm
    formula: y ~ arm + age + t + (1 | id/visit)
    reml: true
    df: satterthwaite
  glmm_nested:
    use: glmm
    formula: y ~ arm + age + t + (1 | id/visit)
    family: binomial
  lmm_crossed:
    use: lmm
    formula: y ~ arm + age + t + (1 | id) + (1 | item)
    reml: true
    df: satterthwaite
  glmm_crossed:
    use: glmm
    formula: y ~ arm + age + t + (1 | id) + (1 | item)
    family: binomial
  lmm_ar1:
    use: lmm
    formula: y ~ arm + age + t + (1 | id)
    correlation: ar1
    time: visit
    variance_by: arm
    reml: true
    df: satterthwaite
  glmm_negative_binomial:
    use: glmm
    formula: y ~ arm + age + t + (1 | id)
    family: negative_binomial
  glm_clustered:
    use: glm
    formula: y ~ arm + age + t
    family: poisson
    subject: id
    errors: bell_mccaffrey
    df: satterthwaite
  impute_multiple:
    use: impute
    formula: y ~ base * factor(visit) + factor(arm) * factor(visit)
    time: visit
    arm: arm
    reference: 0
    adjust: ~ base
    method: multiple
    imputations: 30
  weighted_gee:
    formula: y ~ base + factor(visit) + factor(visit):factor(arm)
    time: visit
  impute_jackknife:
    use: impute
    formula: y ~ base * factor(visit) + factor(arm) * factor(visit)
    time: visit
    arm: arm
    reference: 0
    adjust: ~ base
    strategy: jump_to_reference
  grouped_gee_mixture:
    use: grouped_gee
    formula: y ~ dose + placebo
    family: gamma
    assignment: mixture
  ngme_symmetric_t:
    use: ngme
    formula: y ~ arm + age + t + (1 | id)
    process: null
    noise_law: t
    symmetric:
    - noise
estimands:
  arm: arm
  t: t
  age: age
  var(intercept): random.var(Intercept)
  'variance: arm': within.arm
  'variance: age': within.age
  dose: group2.dose
  placebo: group2.placebo
  effect: factor(visit)[4]:factor(arm)[T.1]
  inert arm: factor(visit)[4]:factor(arm)[T.2]
measures:
- coverage
- rejection_rate
- failed
- noted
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
replicates: 1000
limits:
- when:
    method:
    - lmm
    - lmm_satterthwaite
    - mmrm
    - bootstrap
    - blb
    dgp:
    - counts
    - binary
    - groups
    - scales
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method:
    - glmm_poisson
    - gee
    - gee_corrected
    dgp:
    - linear
    - binary
    - groups
    - scales
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method: glmm_binary
    dgp:
    - linear
    - counts
    - groups
    - scales
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method:
    - grouped_gee
    - grouped_gee_residuals
    dgp:
    - linear
    - counts
    - binary
    - scales
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method:
    - wiser
    - wiser_corrected
    - location_scale
    - blb_wiser
    dgp:
    - linear
    - counts
    - binary
    - groups
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method: ngme
    dgp:
    - linear
    - counts
    - binary
    - groups
    - scales
    - outliers
    - sites
  replicates: 0
- when:
    method: ngme_t
    dgp:
    - linear
    - counts
    - binary
    - groups
    - scales
    - serial
    - sites
  replicates: 0
- when:
    method: blb_sites
    dgp:
    - linear
    - counts
    - binary
    - groups
    - scales
    - serial
    - outliers
  replicates: 0
- when:
    method:
    - lmm
    - lmm_satterthwaite
    - mmrm
    - bootstrap
    - blb
    - glmm_poisson
    - gee
    - gee_corrected
    - glmm_binary
    - grouped_gee
    - grouped_gee_residuals
    - wiser
    - wiser_corrected
    - location_scale
    - blb_wiser
    - ngme
    - ngme_t
    - blb_sites
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method:
    - lmm_nested
    - glmm_nested
    - lmm_crossed
    - glmm_crossed
    - lmm_ar1
    - glmm_negative_binomial
    - glm_clustered
    - impute_multiple
    - weighted_gee
    - impute_jackknife
    dgp:
    - linear
    - counts
    - binary
    - groups
    - scales
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method: lmm_nested
    dgp:
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method: glmm_nested
    dgp:
    - nested
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method: lmm_crossed
    dgp:
    - nested
    - nested_binary
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method: glmm_crossed
    dgp:
    - nested
    - nested_binary
    - crossed
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method: lmm_ar1
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method:
    - glmm_negative_binomial
    - glm_clustered
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - dropout
    - jumps
  replicates: 0
- when:
    method:
    - impute_multiple
    - weighted_gee
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - jumps
  replicates: 0
- when:
    method: impute_jackknife
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
  replicates: 0
- when:
    method:
    - blb
    - blb_wiser
    m:
    - 10
    - 20
    - 40
    - 60
  replicates: 0
- when:
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 200
- when:
    method: ngme_t
  replicates: 100
- when:
    method:
    - grouped_gee
    - grouped_gee_residuals
    - grouped_gee_mixture
    dgp:
    - linear
    - counts
    - binary
    - scales
    - serial
    - outliers
    - sites
  replicates: 0
- when:
    method:
    - lmm
    - lmm_satterthwaite
    - mmrm
    - bootstrap
    - blb
    - glmm_poisson
    - gee
    - gee_corrected
    - glmm_binary
    - grouped_gee
    - grouped_gee_residuals
    - grouped_gee_mixture
    - wiser
    - wiser_corrected
    - location_scale
    - blb_wiser
    - ngme
    - ngme_t
    - blb_sites
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method:
    - ngme_t
    - ngme_symmetric_t
    dgp:
    - linear
    - counts
    - binary
    - groups
    - scales
    - serial
    - sites
  replicates: 0
- when:
    method:
    - lmm
    - lmm_satterthwaite
    - mmrm
    - bootstrap
    - blb
    - glmm_poisson
    - gee
    - gee_corrected
    - glmm_binary
    - grouped_gee
    - grouped_gee_residuals
    - grouped_gee_mixture
    - wiser
    - wiser_corrected
    - location_scale
    - blb_wiser
    - ngme
    - ngme_t
    - ngme_symmetric_t
    - blb_sites
    dgp:
    - nested
    - nested_binary
    - crossed
    - crossed_binary
    - autoregressive
    - overdispersed
    - dropout
    - jumps
  replicates: 0
- when:
    method:
    - lmm
    - lmm_satterthwaite
    - mmrm
    - wiser
    - wiser_corrected
    - location_scale
    m:
    - 1000
    - 5000
  replicates: 0
- when:
    method: bootstrap
    m: 1000
  replicates: 0
- when:
    method: ngme_symmetric_t
    model: wrong
    m:
    - 15
    - 200
  replicates: 0
- when:
    method:
    - bootstrap
    - blb_wiser
    - blb_sites
  replicates: 300
- when:
    method: blb
    m: 200
  replicates: 300
- when:
    method: blb
    model: wrong
  replicates: 300
- when:
    method: ngme_symmetric_t
    model: wrong
  replicates: 100
- when:
    method: ngme_symmetric_t
    m:
    - 15
    - 200
  replicates: 300
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: null
out: results/calibration/paper
scale: paper
backend:
  name: local
