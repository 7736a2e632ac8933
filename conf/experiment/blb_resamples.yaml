title: Accuracy of the bag of little bootstraps against the number of resamples
aim: >-
  Measure how the error of the variance components' interval widths falls with the resamples of each subset, which is
  the subject of Section S6 of Zhou et al. (2022).
caveat: We lack the paper's supplement, so the sizes are our choice and no value is compared.
code: [blb/resamples.py]
sweep:
  dgp: [lmm_normal, lmm_skewed]
  m: [20000]
methods: [blb]
method:
  blb: {gamma: 0.6, subsets: 10, resamples: 1000, centre: subsets}
measures: [width_error_by_resamples]
plots: []
replicates: 25
labels:
  dgp: Design
  lmm_normal: Normal
  lmm_skewed: Skewed
scales:
  smoke:
    replicates: 2
    sweep: {dgp: [lmm_normal], m: [300]}
    method: {blb: {subsets: 2, resamples: 20}}
  quick: {replicates: 5}
