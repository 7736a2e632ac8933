# The linear mixed model by lme4's lmer, in R.
library(lme4)

fit <- function(data, formula, reml = FALSE) {
  if (!is.null(data[["weight"]])) stop("lmer has no weights for subjects")
  model <- lmer(formula, data, REML = reml)
  entries <- function(block) {
    pairs <- which(lower.tri(block, diag = TRUE), arr.ind = TRUE)
    first <- colnames(block)[pairs[, "col"]]
    second <- rownames(block)[pairs[, "row"]]
    labels <- ifelse(first == second, sprintf("var(%s)", first), sprintf("cov(%s,%s)", first, second))
    setNames(block[pairs], paste0("random.", labels))
  }
  list(
    coef(summary(model)),
    unlist(lapply(unname(VarCorr(model)), entries)),
    noise.variance = sigma(model)^2,
    converged = model@optinfo$conv$opt == 0
  )
}
