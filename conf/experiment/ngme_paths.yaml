title: Paths under two operators
aim: >-
  Drive a one-sided and a symmetric operator with the same NIG noise, as in Figure 2 of Asar et al. (2020). Both
  paths have the exponential covariance, but only the symmetric one looks the same backwards in time.
caveat: The paper prints no parameters for this figure, so they are our choice.
code: [ngme/paths.py]
sweep:
  dgp: [nig_shocks]
methods: [two_operators]
measures: [runtime]
plots: []
replicates: 1
scales:
  smoke: {replicates: 1}
