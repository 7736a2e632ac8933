name: ngme_prediction
title: Nowcasting kidney function with normal and NIG laws
aim: When the data are NIG, how much does a normal model lose in tracking a patient's
  kidney function, and in deciding on referral? This is Table 7 and Figure 10 of Asar
  et al. (2020).
caveat: The visits and the parameters are stand-ins, since the paper prints neither.
  Both models were fitted once to a simulated cohort, and each replicate draws new
  patients, where the paper redraws two.
code:
- ngme/prediction.py
sweep:
  dgp:
  - renal
  m:
  - 25
scenarios: null
dgp: {}
data: null
stand_in: null
methods:
- normal
- nig
method:
  normal:
    use: renal_nowcast
    laws: normal
  nig:
    use: renal_nowcast
    laws: nig
estimands: null
measures:
- signal_accuracy
- referral_roc
level: 0.95
null_value: 0
alternative: two-sided
target_power: 0.8
reference: null
reference_options: {}
published: ngme/prediction.csv
notes:
- when:
    dgp: renal
  note: The paper prints neither its renal parameters nor its two patients' visits,
    so only the ordering compares.
  comparable: false
plots: null
labels: {}
seed: 1
replicates: 100
limits: []
target_mcse: null
target_measure: null
max_replicates: 10000
time_limit: null
fresh: false
jobs: 1
out: results/ngme_prediction/paper
scale: paper
backend:
  name: local
