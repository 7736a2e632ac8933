# The linear mixed model by lme4's lmer, in R.
library(lme4)

fit <- function(data, formula, reml = FALSE) {
  is_users_own <- is.character(formula) # and so is the table
  if (!is_users_own && !is.null(data[["weight"]])) stop("lmer has no weights for subjects")
  model <- lmer(as.formula(formula), data, REML = reml)
  factors <- sub("[.]level$", "", gsub("[()`]", "", names(getME(model, "cnms"))))
  entries <- function(block, factor) {
    of <- if (length(unique(factors)) > 1) paste0("|", factor) else ""
    pairs <- which(lower.tri(block, diag = TRUE), arr.ind = TRUE)
    first <- colnames(block)[pairs[, "col"]]
    second <- rownames(block)[pairs[, "row"]]
    labels <- ifelse(first == second, paste0("var(", first), paste0("cov(", first, ",", second))
    setNames(block[pairs], paste0("random.", labels, of, ")"))
  }
  list(
    coef(summary(model)),
    unlist(Map(entries, unname(VarCorr(model)), factors)),
    noise.variance = sigma(model)^2,
    converged = model@optinfo$conv$opt == 0
  )
}
