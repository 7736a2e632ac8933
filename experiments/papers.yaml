# Every table and figure of the four papers, for the reproduction report. `outputs` are those of the experiment that
# stand for the item, and `cells` picks its rows of comparison.csv. An item with no experiment says why in `status`.
# `findings` head the report. Counts belong in its tables, which follow the results.
wiser:
  title: WiSER
  cite: German, Sinsheimer, Zhou and Zhou (2022), Biometrics 78, 1313–1327.
  findings: >-
    Errors, coverage, type I error and power match the authors' runs. Our two rounds fail about a third more often than theirs, partly
    by chance and partly because their optimiser gets through more bad starts. Our default, which runs to convergence, never failed.
    The SE of the intercept differs in Table 1, for no known cause.
  items:
    - {label: Figure 1, shows: two invented patients, status: an illustration}
    - label: Figure 2
      shows: run time
      experiment: wiser_accuracy
      outputs: [figure2_run_time]
      cells: {measure: mean_seconds}
    - label: Figure 3
      shows: mean squared error
      experiment: wiser_accuracy
      outputs: [figure3_mse, mse, wild_fits]
      cells: {measure: [median_mse, failed_or_mse_above_1]}
    - {label: Table 1, shows: WiSER against maximum likelihood, experiment: wiser_vs_mle, outputs: [table1, standard_errors], cells: {}}
    - {label: Table 2, shows: notation, status: not a result}
    - {label: Table 3, shows: Women's Health Study, experiment: wiser_whs, outputs: [table3a_mean, table3b_variance]}
    - {label: Table 4, shows: ACCORD, experiment: wiser_accord, outputs: [table4]}
    - label: Table S.1
      shows: coverage with normal data
      experiment: wiser_accuracy
      outputs: [coverage_normal]
      cells: {measure: coverage, dgp: normal_normal_lognormal}
    - label: Table S.2
      shows: coverage with heavy tails
      experiment: wiser_accuracy
      outputs: [coverage_heavy_tailed]
      cells: {measure: coverage, dgp: mvt_gamma_invgamma}
    - {label: Web Appendix F, shows: WiSER against a heuristic, experiment: wiser_heuristic, outputs: [type_1_error, power], cells: {}}

grouped_gee:
  title: Grouped GEE
  cite: Ito and Sugasawa (2023), Biometrics 79, 1868–1879.
  findings: >-
    Tables 1 and 3 come close only with the zero intercepts of the authors' repository, and not with the printed ones. Table 2 is
    unexplained. On the Health and Retirement Study, our cross-validation chooses 10 groups where the paper has 8.
  items:
    - label: Table 1
      shows: squared error loss
      experiment: ggee_accuracy
      outputs: [table1_loss_without_intercept, table1_loss]
      cells: {measure: squared_error_loss}
    - label: Table 2
      shows: classification error
      experiment: ggee_accuracy
      outputs: [table2_classification]
      cells: {measure: classification_error}
    - {label: Table 3, shows: choice of the number of groups, experiment: ggee_selection, outputs: [table3_selection], cells: {}}
    - {label: Table 4, shows: prediction against four competitors, experiment: ggee_prediction, outputs: [table4_prediction], cells: {}}
    - {label: Table 5, shows: Health and Retirement Study, experiment: ggee_health, outputs: [table5_coefficients, stability], cells: {}}
    - {label: Figure 1, shows: its groups by age, experiment: ggee_health, outputs: [figure1_groups]}
    - {label: "(ours; its supplement has another)", shows: coverage of intervals, experiment: ggee_coverage, outputs: [coverage], status: added}
    - {label: "(not in it)", shows: assignment by a copula, experiment: ggee_assignment, outputs: [misplaced, loss], status: added}

blb:
  title: The bag of little bootstraps
  cite: Zhou, Zhou and Zhou (2022), Statistical Analysis and Data Mining.
  findings: >-
    For γ from 0.6 to 0.8, it gets widths right sooner than the bootstrap. But centred as in the paper, 95% intervals cover 53 to 60% of
    the time. Centred on the full-data estimate, our default, they cover 93 to 96%.
  items:
    - {label: Listing 1, shows: intervals for sleepstudy, status: checked in the tests}
    - {label: Figure 1, shows: error against time, experiment: blb_error, outputs: [error_against_time, subsampling_against_time]}
    - {label: Figure 2, shows: a million subjects, experiment: blb_scale, outputs: [error_against_time, final_error], cells: {}}
    - {label: Table 1, shows: ACCORD, experiment: blb_accord, outputs: [intervals]}
    - {label: Section S6, shows: error against the number of resamples, experiment: blb_resamples, outputs: [error_against_resamples, error_by_resamples]}
    - {label: "(not in it)", shows: coverage under both centrings, experiment: blb_coverage, outputs: [coverage], status: added}

ngme:
  title: Non-Gaussian mixed models
  cite: Asar, Bolin, Diggle and Wallin (2020), Journal of the Royal Statistical Society C 69, 1015–1065.
  findings: >-
    As in the paper, a model that leaves out the process covers far too seldom. The paper's visits and covariates are not
    public, so standard errors are not comparable, and ours are 0.4 to 2.0 times theirs.
  items:
    - {label: Figure 1, shows: six patients of a schizophrenia trial, status: an illustration}
    - {label: Tables 1 and 2, shows: the mixing laws, status: not a result}
    - {label: Figure 2, shows: paths under two operators, experiment: ngme_paths, outputs: [figure2_operators]}
    - {label: Figure 3, shows: paths of the optimiser, experiment: ngme_cystic_fibrosis, outputs: [figure3_paths]}
    - {label: Figure 4, shows: the cystic fibrosis data, experiment: ngme_cystic_fibrosis, outputs: [figure4_data]}
    - {label: Table 3, shows: their fixed effects, experiment: ngme_cystic_fibrosis, outputs: [table3_fixed_effects]}
    - {label: Figure 5, shows: their marginal residuals, experiment: ngme_cystic_fibrosis, outputs: [figure5_residuals]}
    - {label: Figure 6, shows: checks of their laws, experiment: ngme_cystic_fibrosis, outputs: [figure6_laws]}
    - {label: Figure 7, shows: the renal data, experiment: ngme_renal, outputs: [figure7_data]}
    - {label: Figure 8, shows: checks of their laws, experiment: ngme_renal, outputs: [figure8_laws]}
    - {label: Figure 9, shows: probabilities of referral, experiment: ngme_renal, outputs: [figure9_referral]}
    - {label: Table 4, shows: the simulation's parameters, status: an input of Tables 5 and 6}
    - label: Table 5
      shows: fixed effects from normal data
      experiment: ngme_fixed_effects
      outputs: [table5_normal_data, coverage]
      cells: {dgp: cystic_fibrosis_normal}
    - label: Table 6
      shows: fixed effects from NIG data
      experiment: ngme_fixed_effects
      outputs: [table6_nig_data, recovery]
      cells: {dgp: cystic_fibrosis_nig}
    - {label: Table 7, shows: accuracy of nowcasts, experiment: ngme_prediction, outputs: [table7_prediction], cells: {}}
    - {label: Figure 10, shows: ROC curves of referral, experiment: ngme_prediction, outputs: [figure10_roc]}
    - {label: Tables 8 to 10, shows: scores of the mixing laws, status: not a result}
    - {label: Figure 11, shows: distances from the NIG law to its limits, experiment: ngme_paths, outputs: [figure11_limits, distances_at_bounds]}
    - {label: Table 11, shows: the subsampler's algorithm, status: not a result}

other:
  title: Beyond the papers
  findings: >-
    Our own experiments measure how often each estimator's intervals cover, what the corrections for few subjects gain, the size
    and power of WiSER's score tests, and the accuracy of the search for a sample size.
  items:
    - {label: Calibration, shows: "coverage, size and failures of every estimator", experiment: calibration, outputs: [coverage, size, failures], status: added}
    - label: Few subjects
      shows: coverage with and without small-sample corrections
      experiment: small_samples
      outputs: [coverage_by_correction, lmm, mmrm, glmm, gee, clusters, clusters_power, wiser]
      status: added
    - {label: Sample size, shows: accuracy of the search, experiment: sample_size_search, outputs: [searches], status: added}
    - {label: Scan, shows: score tests of many covariates, experiment: wiser_scan, outputs: [type_1_error, power], status: added}
