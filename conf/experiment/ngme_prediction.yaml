title: Nowcasting kidney function with normal and NIG laws
aim: >-
  When the data are NIG, how much does a normal model lose in tracking a patient's kidney function, and in
  deciding on referral? This is Table 7 and Figure 10 of Asar et al. (2020).
caveat: >-
  The visits and the parameters are stand-ins, since the paper prints neither. Both models were fitted once to a
  simulated cohort, and each replicate draws new patients, where the paper redraws two.
code: [ngme/prediction.py]

sweep:
  dgp: [renal]
  m: [25]
methods: [normal, nig]
method:
  normal: {use: renal_nowcast, laws: normal}
  nig: {use: renal_nowcast, laws: nig}
measures: [signal_accuracy, referral_roc]

published: ngme/prediction.csv
notes:
  - when: {dgp: renal}
    note: The paper prints neither its renal parameters nor its two patients' visits, so only the ordering compares.
    comparable: false

replicates: 100
scales:
  smoke:
    replicates: 2
    sweep: {m: [4]}
    method: {normal: {fitted_patients: 60}, nig: {fitted_patients: 60}}
  quick:
    replicates: 20
