name: sample_size_search
title: The search for a sample size
aim: Measure how close the search of `sample_size` comes to the exact size, how often
  its 95% Monte Carlo interval holds that size, and how many replicates it spends.
  Each size's rejections are drawn from its exact power, so nothing is fitted.
caveat: null
code:
- calibration/search.py
sweep:
  dgp:
  - power_curve
scenarios:
- scenario: t test, d = 0.5
  effect: 0.5
  power: 0.8
- scenario: t test, d = 0.1
  effect: 0.1
  power: 0.9
  most: 5000
- scenario: t test, d = 0.5
  effect: 0.5
  power: 0.99
- scenario: t test, d = 0.5, with 14% of fits failing
  effect: 0.5
  power: 0.8
  failing: 0.14
- scenario: levels off at 87%
  levels_off: true
dgp: {}
data: null
stand_in: null
methods:
- search
method: {}
estimands: null
measures:
- estimate
- bias
- empirical_se
- coverage
- replicates_spent
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: null
notes: []
plots: []
labels:
  scenario: Power curve
  power: Target
seed: 1
replicates: 1000
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: null
out: results/sample_size_search/paper
scale: paper
backend:
  name: local
