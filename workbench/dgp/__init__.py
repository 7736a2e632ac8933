"""Data-generating processes. A module is imported when a DGP that it defines is named."""

# No user can register these. Never add a name: a user's study may already have it.
RESERVED = (
    "accord",
    "age_dependent_spread",
    "correlated_binary",
    "cystic_fibrosis",
    "lmm_normal",
    "lmm_skewed",
    "longitudinal_trial",
    "mvt_gamma_invgamma",
    "nig_process",
    "normal_normal_lognormal",
    "renal",
    "womens_health",
)
