title: Paths under two operators, and the limits of the NIG law
aim: >-
  Drive a one-sided and a symmetric operator with the same NIG noise, as in Figure 2 of Asar et al. (2020). Both
  paths have the exponential covariance, but only the symmetric one looks the same backwards in time.
  Also draw Figure 11, the distances from the NIG law to its two limits.
code: [ngme/paths.py, ngme/limits.py]
sweep:
  dgp: [nig_shocks]
methods: [two_operators]
measures: [runtime]
plots: []
replicates: 1
scales:
  smoke: {replicates: 1}
