title: The bag of little bootstraps at a million subjects, and at ten million
aim: >-
  Regenerate Figure 2 of Zhou et al. (2022), BLB against the bootstrap at one million subjects, and run BLB alone
  at ten million. BLB's subjects are made on demand, and that time is counted.
code: [blb/widths.py]
sweep:
  dgp: [lmm_normal]
  m: [1000000, 10000000]
dgp:
  lmm_normal: {n_i: 20, p: 20, on_demand: true}
methods: [blb_paper, blb, bootstrap]
method:
  blb_paper: {use: blb, gamma: 0.6, centre: subsets}
  blb: {gamma: 0.6}
  bootstrap: {resamples: 400}
limits:
  - {when: {m: 10000000, method: [blb, bootstrap]}, replicates: 0}
measures: [width_error, width_error_so_far, runtime]
published: blb/scale.csv
notes:
  - when: {measure: width_error}
    comparable: false
    note: >-
      The published errors have no Monte Carlo SE, and are measured against true widths from 200 data sets, which
      are themselves about 7% out. Ours are against the limiting widths.
replicates: 5
labels:
  dgp: Design
  lmm_normal: Normal
scales:
  smoke:
    replicates: 2
    sweep: {m: [500]}
    dgp: {lmm_normal: {n_i: 5, p: 3}}
  quick:
    sweep: {m: [50000, 10000000]}
  paper:
    jobs: 1 # the bootstrap of a million subjects holds 9 GB
