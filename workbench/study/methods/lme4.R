# The linear mixed model by lme4's lmer, in R.
library(lme4)

fit <- function(data, formula, reml = FALSE) {
  if (!is.null(data[["weight"]])) stop("lmer has no weights for subjects")
  model <- lmer(formula, data, REML = reml)
  random <- VarCorr(model)$id
  pairs <- which(lower.tri(random, diag = TRUE), arr.ind = TRUE)
  first <- colnames(random)[pairs[, "col"]]
  second <- rownames(random)[pairs[, "row"]]
  labels <- ifelse(first == second, sprintf("var(%s)", first), sprintf("cov(%s,%s)", first, second))
  list(
    coef(summary(model)),
    setNames(random[pairs], paste0("random.", labels)),
    noise.variance = sigma(model)^2,
    converged = model@optinfo$conv$opt == 0
  )
}
