title: Subjects needed to detect a slope
aim: How many subjects, each seen on six days, show a slope of 4 ms a day with 80% power?
code: [study.py]
sweep: {dgp: like_the_pilot, m: [20, 40, 60]}
dgp:
  like_the_pilot: {slope: 4, n_i: 6}
methods: [lmm]
method:
  lmm: {reml: true, df: satterthwaite}
estimands: {slope: Days}
measures: [rejection_rate]
labels: {m: Subjects}
