name: blb_error
title: Accuracy of the bag of little bootstraps against time
aim: 'Regenerate Figure 1 of Zhou et al. (2022): how soon BLB, the bootstrap and subsampling
  get the width of the variance components'' intervals right. The paper does not print
  its parameters; ours are β = 1 and Σ = diag(1, 3).'
caveat: null
code:
- blb/widths.py
sweep:
  dgp:
  - lmm_normal
  - lmm_skewed
  m:
  - 20000
  p:
  - 100
dgp: {}
data: null
stand_in: null
methods:
- blb_5
- blb_6
- blb_7
- blb_8
- blb_9
- subsampling_5
- subsampling_6
- subsampling_7
- bootstrap
method:
  blb_5:
    use: blb
    gamma: 0.5
    subsets: 20
    centre: subsets
  blb_6:
    use: blb
    gamma: 0.6
    subsets: 20
    centre: subsets
  blb_7:
    use: blb
    gamma: 0.7
    subsets: 10
    centre: subsets
  blb_8:
    use: blb
    gamma: 0.8
    subsets: 5
    centre: subsets
  blb_9:
    use: blb
    gamma: 0.9
    subsets: 3
    centre: subsets
  subsampling_5:
    use: subsampling
    gamma: 0.5
    resamples: 200
  subsampling_6:
    use: subsampling
    gamma: 0.6
    resamples: 200
  subsampling_7:
    use: subsampling
    gamma: 0.7
    resamples: 200
  bootstrap:
    resamples: 400
estimands: null
measures:
- width_error
- width_error_so_far
- runtime
level: 0.95
reference: null
published: null
notes: []
plots: null
seed: 1
replicates: 5
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 2
out: results/blb_error/paper
scale: paper
backend:
  name: local
labels:
  dgp: Design
  lmm_normal: Normal
  lmm_skewed: Skewed
target_power: 0.8
