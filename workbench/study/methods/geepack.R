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
  gaps <- diff(sort(unique(data[["time"]])))
  if (correlation == "ar1" && length(gaps) && max(gaps) > (1 + 1e-6) * min(gaps))
    return(with_true_gaps(model, data, link))
  list(coef(summary(model)), converged = model$geese$error == 0)
}

# geeglm counts each step from one distinct time to the next as 1. Our gee takes a gap by its length, and so
# does the function beneath geeglm, if it is given the times.
with_true_gaps <- function(model, data, link) {
  gaps <- diff(data$time)[diff(data$id) == 0]
  step <- if (max(abs(gaps / min(gaps) - round(gaps / min(gaps)))) < 1e-6) min(gaps) else median(gaps)
  offset <- if (is.null(model$offset)) numeric(nrow(data)) else model$offset
  refit <- geese.fit(
    model.matrix(model), model$y, data$id, offset, weights = model$prior.weights,
    corp = round((data$time - min(data$time)) / step, 8), family = link, corstr = "ar1",
    b = coef(model), alpha = min(max(model$geese$alpha, 0.1), 0.9)
  )
  table <- cbind(Estimate = refit$beta, Std.err = sqrt(diag(refit$vbeta)))
  rownames(table) <- names(coef(model))
  list(table, converged = refit$error == 0)
}
