title: Choosing the number of groups
aim: >-
  Count how often cross-validation with averaging chooses each number of groups from 2 to 7, when there are three
  and the true correlation is exchangeable, as in Table 3 of Ito and Sugasawa (2023). The table is judged on
  the intercepts of zero in the authors' repository, and the printed ones are run beside them.
code: [grouped_gee/selection.py]
sweep:
  dgp: [zero_intercepts, correlated_binary]
  m: [180, 270]
  n_i: [10, 20]
methods: [ggee_id, ggee_ex, ggee_ar, ggee_us]
method:
  ggee_id: &choose {groups: [2, 3, 4, 5, 6, 7]}
  ggee_ex: *choose
  ggee_ar: *choose
  ggee_us: *choose
measures: [selection_frequency, runtime]
plots: []
replicates: 200
published: grouped_gee/selection.csv
labels:
  zero_intercepts: Authors'
  correlated_binary: Printed
  dgp: Intercepts
  ggee_id: ID
  ggee_ex: EX
  ggee_ar: AR
  ggee_us: US
scales:
  smoke:
    replicates: 2
    sweep: {m: [180], n_i: [10]}
  quick:
    replicates: 25
    sweep: {m: [180]}
