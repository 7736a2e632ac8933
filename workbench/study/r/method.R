# The R end of r_method.py: run the user's `.script`, and define `.call_fit`, which calls its `fit`.
suppressPackageStartupMessages(eval(parse(text = .script, encoding = "UTF-8"), globalenv()))
if (!is.function(get0("fit"))) stop("the script must define a function called fit")

.call_fit <- local(envir = list2env(list(fit = fit), parent = getNamespace("stats")), {
  # A named list with estimate, c(estimate, se) or c(estimate, se, lower, upper) for each parameter.
  entries <- function(x) {
    if (is.object(x) && !is.data.frame(x) && !is.matrix(x)) x <- coef(summary(x))
    if (is.data.frame(x) || is.matrix(x)) {
      if (is.null(rownames(x))) stop("a table that fit returns needs the parameters as its row names")
      columns <- seq_len(min(2, ncol(x)))
      return(sapply(rownames(x), function(row) as.numeric(x[row, columns]), simplify = FALSE))
    }
    named <- if (is.null(names(x))) logical(length(x)) else nzchar(names(x))
    if (!length(x) || !is.list(x) && !all(named)) stop("fit must return a model, a table or named values")
    c(do.call(c, lapply(unname(x[!named]), entries)), lapply(x[named], unname))
  }

  function(request) {
    supplied <- c(lapply(request$formulas, as.formula, env = globalenv()), level = request$level)
    wanted <- setdiff(intersect(names(supplied), names(formals(fit))), names(request$options))
    notes <- character()
    keep <- function(restart) function(condition) {
      notes <<- c(notes, conditionMessage(condition))
      tryInvokeRestart(restart)
    }
    set.seed(request$seed)
    answer <- withCallingHandlers(
      entries(do.call(fit, c(quote(request$data), supplied[wanted], request$options))),
      warning = keep("muffleWarning"),
      message = keep("muffleMessage")
    )
    answer[["notes"]] <- as.list(unique(trimws(c(answer[["notes"]], notes))))
    answer
  }
})
NULL
