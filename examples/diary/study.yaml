title: Beeps in days in persons
aim: What does a model lose if it leaves out the days and the serial correlation?
code: [study.py]
sweep: {dgp: [like_the_diary], effect: [0, -0.1]}
methods: [persons, days_and_ar1]
method:
  persons: {use: lmm, formula: "y ~ stress + (1 | person)", reml: true}
  days_and_ar1: {use: lmm, reml: true, correlation: ar1}  # with no formula, it fits the pilot's model
estimands: {stress: stress}
measures: [rejection_rate]
replicates: 500
labels: {persons: Persons only, days_and_ar1: Days and AR(1)}
