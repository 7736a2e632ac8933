title: Self-rated health in the Health and Retirement Study
aim: >-
  Sort people into eight groups by their course of self-rated health, as in Table 5 and Figure 1 of Ito and
  Sugasawa (2023), and show how far different starts agree. Give the data with data=FILE.
code: [grouped_gee/health.py]
sweep:
  dgp: [health_cohort]
dgp:
  health_cohort: {file: "${data}"}
stand_in: Simulated data in the shape of the Health and Retirement Study, not the study's own.
methods: [kmeans_start, grouped, instability]
method:
  kmeans_start: {groups: 8}
  grouped: {use: health_groups, groups: 8, random_starts: 19}
  instability: {use: health_instability, most_groups: 10, splits: 10}
measures: [estimate, model_se, runtime]
plots: []
replicates: 1
published: grouped_gee/health.csv
notes:
  - when: {method: kmeans_start}
    note: >-
      Table 5 is close to a fit in which responses are paired with other people's covariates, and a
      pseudo-inverse keeps 3 of 15 directions. Group labels are arbitrary, and starts disagree.
    comparable: false
labels:
  kmeans_start: k-means start
  grouped: Best start
  some_college: some college
  age_squared: age²
scales:
  smoke:
    replicates: 1
    dgp: {health_cohort: {m: 600}}
    method:
      kmeans_start: {groups: 3}
      grouped: {groups: 3, random_starts: 2}
      instability: {most_groups: 3, splits: 2}
  quick:
    method:
      grouped: {random_starts: 9}
      instability: {splits: 3}
