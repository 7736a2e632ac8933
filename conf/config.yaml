# Every key of a study, with its default; docs/studies.md explains them. Each of these overrides the last:
# this file, the study's own, scale/, backend/, what the study says under `scales`, and the command line.
name: study
title: ${name}
aim: ""
caveat: null
code: []

sweep: {}
scenarios: null
dgp: {}
data: null
stand_in: null
methods: []
method: {}
estimands: null
own_estimands: {}
measures: [bias, empirical_se, model_se, coverage, runtime]
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: null
notes: []
plots: null
labels: {}

seed: 1
replicates: 200
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null

fresh: false
part: null
jobs: null
out: results/${name}/${scale}
