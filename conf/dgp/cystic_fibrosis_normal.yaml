# Asar et al. (2020), Tables 3 and 4: the normal model, on a stand-in for the cohorts of 1958 to 1978.
use: nig_process
design: cystic_fibrosis
m: 256
beta: [68.23, -3.05, -0.46, -0.25, -4.05, 18.21, 0.98, 0.09, -0.83, 1.12]
effects_law: normal
effects_variance: 341.59
process: matern
process_law: normal
process_variance: 100.0 # 1 / τ², τ = 0.10
kappa: 1.22
noise_law: normal
noise_variance: 45.6976 # σ = 6.76
