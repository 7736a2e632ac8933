title: Subjects crossed with items, with and without random slopes
aim: Does a model with only random intercepts keep its size, and how many items does the right model need?
code: [study.py]
sweep:
  dgp: [priming]
  effect: [0, -25]
  n_item: [12, 24, 48]
dgp:
  priming: {n_subject: 40}
methods: [intercepts, slopes]
method:
  intercepts: {use: lmm, formula: "y ~ primed + (1 | subject) + (1 | item)", reml: true, df: satterthwaite}
  slopes: {use: lmm, reml: true, df: satterthwaite}  # with no formula, it fits the DGP's own model
estimands: {priming: primed}
measures: [rejection_rate]
replicates: 200
labels: {n_item: Items, intercepts: Intercepts only, slopes: With slopes}
