# The R end of method.py: run the user's `.script`, and define `.call_fit`, which calls its `fit`.
suppressPackageStartupMessages(eval(parse(text = .script, encoding = "UTF-8"), globalenv()))
if (!is.function(get0("fit"))) stop("the script must define a function called fit")

.call_fit <- local(envir = list2env(list(fit = fit), parent = getNamespace("stats")), {
  # Numbers with the names of their columns, which columns.py reads.
  labelled <- function(values, columns, in_table = FALSE) {
    if (is.null(columns)) columns <- character(length(values))
    list(.values = as.list(as.numeric(values)), .columns = as.list(columns), .in_table = in_table)
  }

  test_entry <- function(x) {
    list(.test = list(
      estimate = as.list(unname(x[["estimate"]])), se = unname(x[["stderr"]]), p_value = unname(x[["p.value"]]),
      df = if (identical(names(x[["statistic"]]), "t")) unname(x[["parameter"]][1]),
      limits = as.list(as.numeric(x[["conf.int"]])), level = attr(x[["conf.int"]], "conf.level"),
      null_value = as.list(unname(x[["null.value"]])), alternative = x[["alternative"]]
    ))
  }

  is_table <- function(x) is.data.frame(x) || is.matrix(x)

  # A model's table of coefficients, wherever its package keeps it.
  model_table <- function(x, level) {
    if (inherits(x, "emm_list")) x <- x[[length(x)]]
    if (inherits(x, "emmGrid")) return(summary(x, infer = TRUE, level = level))
    if (class(x)[1] == "aov") return(coef(summary.lm(x)))
    brief <- if (startsWith(class(x)[1], "summary.")) x else summary(x)
    if (inherits(brief, "summary.glmmTMB")) {
      parts <- Filter(NROW, brief$coefficients)
      for (part in setdiff(names(parts), "cond")) {
        rownames(parts[[part]]) <- paste0(part, ".", rownames(parts[[part]]))
      }
      return(do.call(rbind, parts))
    }
    place <- c(summary.survreg = "table", summary.gam = "p.table", summary.geese = "mean")[class(brief)[1]]
    table <- if (is.na(place)) tryCatch(coef(brief), error = function(error) NULL) else brief[[place]]
    if (inherits(brief, "summary.coxph.penal")) table <- table[!is.na(table[, "coef"]), , drop = FALSE]
    if (is_table(table)) return(table)
    tryCatch(
      cbind(estimate = coef(x), se = sqrt(diag(as.matrix(vcov(x))))[names(coef(x))]),
      error = function(error) {
        stop(
          "fit returned an object of class ", class(x)[1], ", which has no table of coefficients. ",
          "Return its numbers by name, as in list(x = c(estimate = b, se = s, df = d, p_value = p))"
        )
      }
    )
  }

  table_entries <- function(x) {
    labels <- rownames(x)
    if (is.data.frame(x)) {
      numeric <- vapply(x, function(column) is.numeric(column) || all(is.na(column)), NA)
      naming <- if ("term" %in% names(x)) "term" else c(attr(x, "pri.vars"), attr(x, "by.vars"))
      numbered <- all(grepl("^[0-9]+$", labels))
      if (!length(naming) && numbered) naming <- names(x)[!numeric]
      x <- as.data.frame(unclass(x), optional = TRUE)
      if (length(naming)) labels <- do.call(paste, unname(x[naming])) else if (numbered) labels <- NULL
      x <- as.matrix(x[numeric & !names(x) %in% naming])
    }
    if (is.null(labels) && nrow(x) == 1) labels <- ""
    if (is.null(labels) || anyDuplicated(labels)) {
      stop("a table that fit returns needs a different name for each row, as row names or in a column `term`")
    }
    rows <- lapply(seq_along(labels), function(k) labelled(unclass(x)[k, ], colnames(x), TRUE))
    structure(rows, names = trimws(labels))
  }

  named_entry <- function(x) {
    if (inherits(x, "htest")) return(test_entry(x))
    if (length(x) == 2 && !is.null(level <- attr(x, "conf.level"))) {  # a test's limits
      return(labelled(x, paste(50 + c(-50, 50) * level, "%")))
    }
    if (is_table(x) && nrow(x) == 1 && !is.null(colnames(x))) {
      x <- structure(as.list(as.data.frame(unclass(x))), names = colnames(x))
    }
    is_number <- function(each) length(each) == 1 && (is.numeric(each) || identical(each, NA))
    if (is.null(names(x)) || is_table(x) || !all(vapply(x, is_number, NA))) unname(x)
    else labelled(unlist(x), names(x))
  }

  # A list with an entry for each parameter. The name "" stands for the study's one estimand.
  entries <- function(x, level) {
    if (inherits(x, "htest")) return(structure(list(test_entry(x)), names = ""))
    if (is.object(x) && !is_table(x) && !is.numeric(x)) x <- model_table(x, level)
    if (is_table(x)) return(table_entries(x))
    if (is.numeric(x) && is.null(names(x)) && length(x) %in% 1:2) return(structure(list(x), names = ""))
    named <- if (is.null(names(x))) logical(length(x)) else nzchar(names(x))
    if (!length(x) || !is.list(x) && !all(named)) stop("fit must return a model, a test, a table or named values")
    unnamed <- do.call(c, lapply(unname(x[!named]), entries, level))
    if (sum(names(unnamed) == "") > 1) stop("fit returned several values without names. Name each by its parameter")
    c(unnamed, lapply(x[named], named_entry))
  }

  function(request) {
    supplied <- c(lapply(request$formulas, as.formula, env = globalenv()), request[c("level", "hypothesis")])
    wanted <- setdiff(intersect(names(supplied), names(formals(fit))), names(request$options))
    notes <- warnings <- character()
    set.seed(request$seed)
    answer <- withCallingHandlers(
      entries(do.call(fit, c(quote(request$data), supplied[wanted], request$options)), request$level),
      warning = function(condition) {
        warnings <<- c(warnings, trimws(conditionMessage(condition)))
        tryInvokeRestart("muffleWarning")
      },
      message = function(condition) {
        notes <<- c(notes, conditionMessage(condition))
        tryInvokeRestart("muffleMessage")
      }
    )
    answer[["notes"]] <- as.list(unique(trimws(c(answer[["notes"]], notes, warnings))))
    list(entries = answer, warnings = as.list(unique(warnings)), knows_hypothesis = "hypothesis" %in% wanted)
  }
})
NULL
