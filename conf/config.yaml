# Every key of a study, with its default; docs/studies.md explains them. Later entries override earlier ones.
defaults:
  - _self_
  - study@_global_: base # the experiment's own file
  - scale: quick
  - backend: local
  - at_scale@_global_: base # what that file says under `scales`

name: study
title: ${name}
aim: ""
caveat: null
code: []

sweep: {}
dgp: {}
data: null
stand_in: null
methods: []
method: {}
estimands: null
measures: [bias, empirical_se, model_se, coverage, runtime]
level: 0.95
reference: null
published: null
notes: []
plots: null

seed: 1
replicates: 200
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null

jobs: null
out: results/${name}/${scale}
