aim: Does ignoring the correlation within subjects spoil inference on a treatment effect?
code: [study.py]

sweep: # every combination is a cell
  dgp: [trial]
  m: [40, 160]
  n_i: [3, 8]
methods: [pooled, lmm] # `workbench list` shows the built-in ones
method: # their options
  lmm: { formula: "y ~ treated + (1 | id)" }
reference: lmm # the other methods are compared with this one, replicate by replicate

estimands: { effect: treated }
measures: [bias, empirical_se, model_se, coverage, absolute_error]
replicates: 200
time_limit: 60 # seconds for one fit

labels: { m: Subjects, n_i: Visits, pooled: Pooled rows, lmm: Mixed model } # for tables and figures
