name: blb_scale
title: The bag of little bootstraps at a million subjects, and at ten million
aim: Regenerate Figure 2 of Zhou et al. (2022), BLB against the bootstrap at one million
  subjects, and run BLB alone at ten million. BLB's subjects are made on demand, and
  that time is counted.
caveat: null
code:
- blb/widths.py
sweep:
  dgp:
  - lmm_normal
  m:
  - 1000000
  - 10000000
dgp:
  lmm_normal:
    n_i: 20
    p: 20
    on_demand: true
data: null
stand_in: null
methods:
- blb_paper
- blb
- bootstrap
method:
  blb_paper:
    use: blb
    centre: subsets
  bootstrap:
    resamples: 400
estimands: null
measures:
- width_error
- width_error_so_far
- runtime
level: 0.95
reference: null
published: blb/scale.csv
notes:
- when:
    measure: width_error
  comparable: false
  note: The published errors have no Monte Carlo SE, and are measured against true
    widths from 200 data sets, which are themselves about 7% out. Ours are against
    the limiting widths.
plots: null
seed: 1
replicates: 5
limits:
- when:
    m: 10000000
    method:
    - blb
    - bootstrap
  replicates: 0
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 1
out: results/blb_scale/paper
scale: paper
backend:
  name: local
labels:
  dgp: Design
  lmm_normal: Normal
target_power: 0.8
