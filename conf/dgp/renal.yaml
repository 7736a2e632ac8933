# A stand-in for the renal cohort of Asar et al. (2020), whose parameters are not printed. β and the variances
# are the Gaussian fit to the simulated renal data of the R package lmenssp. The ν's are borrowed from Table 4.
use: nig_process
design: renal
m: 22910
beta: [4.432, -0.111, -0.00106, -0.00969, -0.01235]
effects_law: nig
effects_variance: 0.1188
effects_nu: 19.26
process: integrated_random_walk
process_law: nig
process_variance: 0.01778
process_nu: 0.34
noise_law: nig
noise_variance: 0.05157
noise_nu: 0.52
