# GEE by geepack's geeglm, in R. Unless told, the family is binomial for a 0/1 response, else gaussian.
library(geepack)

fit <- function(data, mean_formula, family = NULL, correlation = "exchangeable") {
  if (!is.null(data[["weight"]])) stop("geeglm has no weights for subjects")
  if (is.null(family))
    family <- if ("trials" %in% names(data) || all(data$y %in% 0:1)) "binomial" else "gaussian"
  link <- switch(family, gamma = Gamma("log"), match.fun(family)())
  # geeglm takes a subject's rows for consecutive visits, unless `waves` numbers them.
  if (!is.null(data[["time"]])) data$.wave <- match(data$time, sort(unique(data$time)))
  else data$.wave <- sequence(table(data$id))
  data$id <- as.integer(data$id)
  model <- geeglm(mean_formula, link, data, id = id, waves = .wave, corstr = correlation)
  list(coef(summary(model)), converged = model$geese$error == 0)
}
