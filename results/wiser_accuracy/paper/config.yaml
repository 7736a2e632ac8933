name: wiser_accuracy
title: Accuracy of WiSER
aim: Measure the error, interval coverage and run time of WiSER under normal and heavy-tailed
  data, as in Figures 2 and 3 and Tables S.1 and S.2 of German et al. (2022). `wiser_two_rounds`
  is the paper's procedure, and is compared with the authors' results; `wiser` is
  our default, which runs to convergence.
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
method: {}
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
    measure: coverage
    n_i:
    - 50
    - 100
    - 1000
  note: Chance, where the cell has 100 replicates and one miss. A true 95% gives one
    miss or none 3.7% of the time, and an SE from a single miss overstates z. All
    seven such cells agree when given 1,000 replicates.
- when:
    measure: median_mse
  note: 'Likely chance: a median''s SE is itself rough. The three medians that differ
    with 100 replicates agree when given 1,000. Over the 84 medians with 100 replicates,
    ours are on average 1.01 times the published ones.'
- when:
    measure: mean_seconds
  note: The authors timed other software on another machine.
  comparable: false
- when:
    measure: failed_or_mse_above_1
  note: Two rounds fail mostly where the paper's start lands far from the solution,
    and what follows such a start depends on the optimiser. Ours is not the authors',
    and gives up more often. That is the likely cause; we have not run their software
    on these data. At m = 250, n_i = 1000, the one failure in 100 is still the only
    one in 1,000, which agrees.
plots: null
seed: 1
replicates: 1000
limits:
- when:
    n_i: 50
    m:
    - 5000
    - 6000
  replicates: 100
- when:
    n_i: 100
    m:
    - 3000
    - 4000
    - 5000
    - 6000
  replicates: 100
- when:
    n_i: 1000
  replicates: 100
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
  sigma_gamma: Σ
target_power: 0.8
