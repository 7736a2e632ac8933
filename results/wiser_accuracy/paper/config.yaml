name: wiser_accuracy
title: Accuracy of WiSER
aim: Measure the error, interval coverage and run time of WiSER under normal and heavy-tailed
  data, as in Figures 2 and 3 and Tables S.1 and S.2 of German et al. (2022). `wiser_two_rounds`
  is the paper's procedure, and is compared with the authors' results, except in the
  four cells where they ran one round; `wiser` is our default, which runs to convergence.
caveat: null
code:
- wiser/accuracy.py
sweep:
  dgp:
  - normal_normal_lognormal
  - mvt_gamma_invgamma
  m:
  - 250
  - 500
  - 1000
  - 2000
  - 3000
  - 4000
  - 5000
  - 6000
  n_i:
  - 10
  - 25
  - 50
  - 100
  - 1000
dgp: {}
data: null
stand_in: null
methods:
- wiser
- wiser_two_rounds
- wiser_one_round
method:
  wiser_one_round:
    use: wiser
    rounds: 1
estimands:
  beta1: Intercept
  beta2: x2
  beta3: x3
  beta4: x4
  beta5: x5
  tau2: within.w2
  tau3: within.w3
  tau4: within.w4
  tau5: within.w5
measures:
- component_mse
- failed_or_mse_above_1
- bias
- empirical_se
- model_se
- coverage
- runtime
level: 0.95
reference: null
published: wiser/accuracy.csv
notes:
- when:
    measure: median_mse
    dgp: normal_normal_lognormal
    m: 3000
    n_i: 1000
    parameter: beta
  note: The cause is not proved, but chance is likely. With long series the intercept's
    error dominates, and theory puts m times this median near 0.106, with an SE of
    0.008. Ours is 0.125, and the authors' is 0.090.
- when:
    measure: median_mse
    dgp: mvt_gamma_invgamma
    m: 4000
    n_i: 1000
    parameter: sigma_gamma
  note: The cause is not proved, but chance is likely. The median times m should hardly
    depend on m. It is 1.48 to 1.61 in the authors' runs at the other seven values
    of m, and 1.71 here. Ours is 1.49.
- when:
    measure: mean_seconds
  note: The authors timed other software on another machine.
  comparable: false
- when:
    measure: failed_or_mse_above_1
  note: Two rounds fail where the start lands far from the solution. From such a start,
    the authors' optimiser or its retries sometimes get through the first round, and
    our scoring steps do not.
plots: null
seed: 1
replicates: 1000
limits:
- when:
    method: wiser_one_round
    n_i:
    - 10
    - 25
    - 50
    - 100
  replicates: 0
- when:
    method: wiser_one_round
    m:
    - 1000
    - 2000
    - 3000
    - 4000
    - 5000
    - 6000
  replicates: 0
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 2
out: results/wiser_accuracy/paper
scale: paper
backend:
  name: local
labels:
  dgp: Data
  normal_normal_lognormal: Normal
  mvt_gamma_invgamma: Heavy-tailed
  wiser: Default
  wiser_two_rounds: Two rounds
  wiser_one_round: One round
  sigma_gamma: Σ
target_power: 0.8
