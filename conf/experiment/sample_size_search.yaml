title: The search for a sample size
aim: >-
  Measure how close the search of `sample_size` comes to the exact size, how often its 95% Monte Carlo interval holds that
  size, and how many replicates it spends. Each size's rejections are drawn from its exact power, so nothing is fitted.
code: [calibration/search.py]
scenarios:
  - {scenario: "t test, d = 0.5", effect: 0.5, power: 0.8}
  - {scenario: "t test, d = 0.1", effect: 0.1, power: 0.9, most: 5000}
  - {scenario: "t test, d = 0.5", effect: 0.5, power: 0.99}
  - {scenario: "t test, d = 0.5, with 14% of fits failing", effect: 0.5, power: 0.8, failing: 0.14}
  - {scenario: "levels off at 87%", levels_off: true}
sweep: {dgp: [power_curve]}
methods: [search]
measures: [estimate, bias, empirical_se, coverage, replicates_spent]
plots: []
replicates: 1000
labels: {scenario: Power curve, power: Target}
scales:
  smoke: {replicates: 3}
  quick: {replicates: 100}
