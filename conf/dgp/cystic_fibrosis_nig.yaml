# Asar et al. (2020), Tables 3 and 4: the NIG model, on a stand-in for the cohorts of 1958 to 1978.
use: nig_process
design: cystic_fibrosis
m: 256
beta: [72.98, -1.76, -0.45, -0.47, -8.12, 14.5, 4.26, 0.28, -0.71, 0.81]
effects_law: nig
effects_variance: 294.36
effects_mu: -47.24
effects_nu: 19.26
process: matern
process_law: nig
process_variance: 126.2467 # 1 / τ², τ = 0.089
kappa: 1.21
process_mu: -0.08
process_nu: 0.34
noise_law: nig
noise_variance: 43.4281 # σ = 6.59
noise_mu: -1.16
noise_nu: 0.52
