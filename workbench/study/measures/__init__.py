"""The built-in measures of studies. A module is imported when a study names a measure that it defines."""

# No user can register these. Never add a name: a user's study may already have it.
RESERVED = (
    "classification_error",
    "component_mse",
    "failed_or_mse_above_1",
    "group_coverage",
    "prediction_rmse",
    "referral_roc",
    "selection_frequency",
    "signal_accuracy",
    "squared_error_loss",
)
