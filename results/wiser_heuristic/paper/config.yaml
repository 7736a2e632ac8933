name: wiser_heuristic
title: WiSER against the residual-SD heuristic
aim: Does regressing each subject's residual SD on its mean covariates find what drives
  the within-subject variance? This is the study of Web Appendix F in German et al.
  (2022). Age (tau3) has no effect, so its rejection rate is the type I error; the
  others are power.
caveat: null
code:
- wiser/heuristic.py
sweep:
  dgp:
  - age_dependent_spread
  m:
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
- residual_sd
method: {}
estimands:
  tau2: within.sex
  tau3: within.age
  tau4: within.c
  tau5: within.u
measures:
- rejection_rate
- runtime
level: 0.95
reference: null
published: wiser/heuristic.csv
notes: []
plots: null
seed: 1
replicates: 1000
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 2
out: results/wiser_heuristic/paper
scale: paper
backend:
  name: local
labels:
  wiser_two_rounds: WiSER, two rounds
target_power: 0.8
