title: Corrections for few subjects
aim: >-
  Measure how often 95% intervals cover with few subjects or heavy tails, without each estimator's small-sample
  corrections and with them.
code: [calibration/small_samples.py]
dgp:
  for_lmm: {use: two_arms, m: 10, slope_sd: 0.5}
  for_gee: {use: two_arms, family: poisson, n_i: 5, intercept_sd: 0.5}
  for_clusters: {use: unequal_clusters}
  for_glmm: {use: two_arms, family: poisson, n_i: 5, intercept_sd: 0.5}
  for_mmrm: {use: longitudinal_trial, m: 24, dropout: 0.3, mechanism: mar, covariance: ar1, correlation: 0.7}
  for_wiser: {use: mvt_gamma_invgamma, m: 250, n_i: 10}
scenarios:
  - {dgp: for_lmm, n_i: 6}
  - {dgp: for_lmm, n_i: [2, 6]}
  - {dgp: for_gee, m: 10}
  - {dgp: for_gee, m: 15}
  - {dgp: for_gee, m: 15, intercept_sd: 1}
  - {dgp: for_gee, m: 30}
  - {dgp: for_gee, m: 60, treated: 5}
  - {dgp: for_gee, m: 10, intercept_sd: 1, family: gaussian}
  - {dgp: for_clusters, m: 10, size_cv: 1, effect: 0.7}
  - {dgp: for_clusters, m: 20, size_cv: 1, effect: 0.45}
  - {dgp: for_clusters, m: 10, size_cv: 1, effect: 1.2, family: binomial}
  - {dgp: for_glmm, m: 10}
  - {dgp: for_glmm, m: 15}
  - {dgp: for_glmm, m: 10, n_i: 6, slope_sd: 0.4}
  - {dgp: for_glmm, m: 10, n_i: 20, intercept_sd: 1, family: binomial}
  - {dgp: for_glmm, m: 15, n_i: 8, intercept_sd: 1, family: binomial}
  - {dgp: for_mmrm}
  - {dgp: for_wiser}
methods: [lmm_wald, lmm_satterthwaite, lmm_kenward_roger,
          gee_sandwich, gee_bell_mccaffrey_t, gee_kauermann_carroll_t, gee_fay_graubard_t, gee_mancl_derouen_t,
          gee_sandwich_t, gee_sandwich_bw, gee_bell_mccaffrey_bw, gee_kauermann_carroll_bw, gee_fay_graubard_bw,
          gee_mancl_derouen_bw, glmm_wald, glmm_satterthwaite,
          mmrm_wald, mmrm_satterthwaite, mmrm_kenward_roger, mmrm_sandwich_t, mmrm_bell_mccaffrey_t,
          mmrm_kauermann_carroll_t, mmrm_fay_graubard_t, mmrm_mancl_derouen_t,
          wiser_sandwich, wiser_mancl_derouen, wiser_mancl_derouen_t]
method:  # a sandwich whose name ends in _t has Satterthwaite's degrees of freedom, and in _bw between-within
  lmm_wald: &lmm {use: lmm, formula: "y ~ t * arm + (1 + t | id)", reml: true}
  lmm_satterthwaite: {<<: *lmm, df: satterthwaite}
  lmm_kenward_roger: {<<: *lmm, df: kenward_roger}
  gee_sandwich: {use: gee_of_arm}
  gee_sandwich_t: {use: gee_of_arm, errors: sandwich, df: satterthwaite}
  gee_bell_mccaffrey_t: {use: gee_of_arm, errors: bell_mccaffrey, df: satterthwaite}
  gee_kauermann_carroll_t: {use: gee_of_arm, errors: kauermann_carroll, df: satterthwaite}
  gee_fay_graubard_t: {use: gee_of_arm, errors: fay_graubard, df: satterthwaite}
  gee_mancl_derouen_t: {use: gee_of_arm, errors: mancl_derouen, df: satterthwaite}
  gee_sandwich_bw: {use: gee_of_arm, errors: sandwich, df: between_within}
  gee_bell_mccaffrey_bw: {use: gee_of_arm, errors: bell_mccaffrey, df: between_within}
  gee_kauermann_carroll_bw: {use: gee_of_arm, errors: kauermann_carroll, df: between_within}
  gee_fay_graubard_bw: {use: gee_of_arm, errors: fay_graubard, df: between_within}
  gee_mancl_derouen_bw: {use: gee_of_arm, errors: mancl_derouen, df: between_within}
  glmm_wald: {use: glmm_of_arm}
  glmm_satterthwaite: {use: glmm_of_arm, df: satterthwaite}
  mmrm_satterthwaite: &mmrm {use: mmrm, formula: "y ~ base + factor(visit) + factor(visit):arm", time: visit}
  mmrm_wald: {<<: *mmrm, df: null}
  mmrm_kenward_roger: {<<: *mmrm, df: kenward_roger}
  mmrm_sandwich_t: {<<: *mmrm, errors: sandwich}
  mmrm_bell_mccaffrey_t: {<<: *mmrm, errors: bell_mccaffrey}
  mmrm_kauermann_carroll_t: {<<: *mmrm, errors: kauermann_carroll}
  mmrm_fay_graubard_t: {<<: *mmrm, errors: fay_graubard}
  mmrm_mancl_derouen_t: {<<: *mmrm, errors: mancl_derouen}
  wiser_sandwich: {use: wiser}
  wiser_mancl_derouen: {use: wiser, errors: mancl_derouen}
  wiser_mancl_derouen_t: {use: wiser, errors: mancl_derouen, df: satterthwaite}
estimands:
  arm: arm
  t:arm: t:arm
  last visit: "factor(visit)[4]:arm"
  tau2: within.w2
  tau3: within.w3
  tau4: within.w4
  tau5: within.w5
measures: [coverage, width, rejection_rate]
replicates: 2000
limits:
  # Each method meets only its own designs.
  - when:
      method: [lmm_wald, lmm_satterthwaite, lmm_kenward_roger]
      dgp: [for_gee, for_clusters, for_glmm, for_mmrm, for_wiser]
    replicates: 0
  - when:
      method: [gee_sandwich, gee_kauermann_carroll_t, gee_mancl_derouen_t]
      dgp: [for_lmm, for_glmm, for_mmrm, for_wiser]
    replicates: 0
  - when:
      method: [gee_sandwich_t, gee_bell_mccaffrey_t, gee_fay_graubard_t, gee_sandwich_bw, gee_bell_mccaffrey_bw,
               gee_kauermann_carroll_bw, gee_fay_graubard_bw, gee_mancl_derouen_bw]
      dgp: [for_lmm, for_gee, for_glmm, for_mmrm, for_wiser]
    replicates: 0
  - when: {method: [glmm_wald, glmm_satterthwaite], dgp: [for_lmm, for_gee, for_clusters, for_mmrm, for_wiser]}
    replicates: 0
  - when:
      method: [mmrm_wald, mmrm_satterthwaite, mmrm_kenward_roger, mmrm_sandwich_t, mmrm_bell_mccaffrey_t,
               mmrm_kauermann_carroll_t, mmrm_fay_graubard_t, mmrm_mancl_derouen_t]
      dgp: [for_lmm, for_gee, for_clusters, for_glmm, for_wiser]
    replicates: 0
  - when:
      method: [wiser_sandwich, wiser_mancl_derouen, wiser_mancl_derouen_t]
      dgp: [for_lmm, for_gee, for_clusters, for_glmm, for_mmrm]
    replicates: 0
  - when: {dgp: [for_gee, for_clusters, for_glmm, for_mmrm, for_wiser]}
    replicates: 1000
labels:
  {m: Subjects, size_cv: CV of sizes, n_i: Visits, intercept_sd: Intercept SD, slope_sd: Slope SD,
   poisson: Poisson, gaussian: Gaussian, binomial: Binary}
scales:
  smoke: {replicates: 2}
  quick: {replicates: 100}
