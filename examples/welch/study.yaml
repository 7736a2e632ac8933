title: Welch's test against Student's
aim: Which test keeps its size when the variances differ, and what does trimming gain with heavy tails?
code: [study.py]
scenarios:
  - {n1: 20, n2: 20, sd2: 1, law: normal}
  - {n1: 30, n2: 10, sd2: 2, law: normal}
  - {n1: 10, n2: 30, sd2: 2, law: normal}
  - {n1: 20, n2: 20, sd2: 1, law: heavy}
sweep: {dgp: [two_groups], shift: [0, 0.5, 1, 1.5]}
methods: [student, welch, trimmed]
method:
  student: {use: t_test, pooled: true}
  welch: {use: t_test}
  trimmed: {use: t_test, sweep: {trim: [0.1, 0.2, 0.3]}}
measures: [rejection_rate]
replicates: 1000
labels: {n1: n₁, n2: n₂, sd2: σ₂, student: Student, welch: Welch, trimmed: Yuen, heavy: t₃}
