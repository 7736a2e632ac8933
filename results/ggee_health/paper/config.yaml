name: ggee_health
title: Self-rated health in the Health and Retirement Study
aim: Sort people into eight groups by their course of self-rated health, as in Table
  5 and Figure 1 of Ito and Sugasawa (2023), and show how far different starts agree.
  Give the data with data=FILE.
caveat: null
code:
- grouped_gee/health.py
sweep:
  dgp:
  - health_cohort
dgp:
  health_cohort:
    file: hrs.csv
data: hrs.csv
stand_in: Simulated data in the shape of the Health and Retirement Study, not the
  study's own.
methods:
- kmeans_start
- grouped
- instability
method:
  kmeans_start:
    groups: 8
  grouped:
    use: health_groups
    groups: 8
    random_starts: 19
  instability:
    use: health_instability
    most_groups: 10
    splits: 10
estimands: null
measures:
- estimate
- model_se
- runtime
level: 0.95
reference: null
published: grouped_gee/health.csv
notes:
- when:
    method: kmeans_start
  note: Table 5 is close to a fit in which responses are paired with other people's
    covariates, and a pseudo-inverse keeps 3 of 15 directions. Group labels are arbitrary,
    and starts disagree.
  comparable: false
plots: []
seed: 1
replicates: 1
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
jobs: 2
out: results/ggee_health/paper
scale: paper
backend:
  name: local
labels:
  kmeans_start: k-means start
  grouped: Best start
  some_college: some college
  age_squared: age²
target_power: 0.8
