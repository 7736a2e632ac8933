name: ggee_selection
title: Choosing the number of groups
aim: Count how often cross-validation with averaging chooses each number of groups
  from 2 to 7, when there are three and the true correlation is exchangeable, as in
  Table 3 of Ito and Sugasawa (2023). The table is judged on the intercepts of zero
  in the authors' repository, and the printed ones are run beside them.
caveat: null
code:
- grouped_gee/selection.py
sweep:
  dgp:
  - zero_intercepts
  - correlated_binary
  m:
  - 180
  - 270
  n_i:
  - 10
  - 20
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- ggee_id
- ggee_ex
- ggee_ar
- ggee_us
method:
  ggee_id:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
  ggee_ex:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
  ggee_ar:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
  ggee_us:
    groups:
    - 2
    - 3
    - 4
    - 5
    - 6
    - 7
estimands: null
measures:
- selection_frequency
- runtime
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: grouped_gee/selection.csv
notes: []
plots: []
labels:
  zero_intercepts: Authors'
  correlated_binary: Printed
  dgp: Intercepts
  ggee_id: ID
  ggee_ex: EX
  ggee_ar: AR
  ggee_us: US
seed: 1
replicates: 200
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 2
out: results/ggee_selection/paper
scale: paper
backend:
  name: local
