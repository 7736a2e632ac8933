# The R end of method.py: run the user's `.script`, and define `.call_fit`, which calls its `fit`.
# Whatever `fit` returns (a model, a test, a table or named values) becomes a list with an entry for each
# parameter. columns.py then decides what the numbers in an entry mean.
suppressPackageStartupMessages(eval(parse(text = .script, encoding = "UTF-8"), globalenv()))
if (!is.function(get0("fit"))) stop("the script must define a function called fit")

# The helpers have an environment of their own, so that the script's names cannot replace them or R's.
.call_fit <- local(envir = list2env(list(fit = fit), parent = getNamespace("stats")), {
  # Numbers with the names of their columns, which columns.py reads.
  labelled <- function(values, columns, table = NULL) { # a table goes by the name of its first row
    if (is.null(columns)) columns <- character(length(values))
    list(.values = as.list(as.numeric(values)), .columns = as.list(columns), .table = table)
  }

  # The parts of an `htest`, which `read_test` in columns.py reads.
  test_entry <- function(x) {
    is_t_test <- identical(names(x[["statistic"]]), "t")
    list(.test = list(
      estimate = as.list(unname(x[["estimate"]])),
      se = unname(x[["stderr"]]),
      p_value = unname(x[["p.value"]]),
      df = if (is_t_test) unname(x[["parameter"]][1]),
      limits = as.list(as.numeric(x[["conf.int"]])),
      level = attr(x[["conf.int"]], "conf.level"),
      null_value = as.list(unname(x[["null.value"]])),
      alternative = x[["alternative"]]
    ))
  }

  # What mice pools claims to be a data frame, but is a model.
  is_table <- function(x) (is.data.frame(x) || is.matrix(x)) && class(x)[1] != "mipo"

  is_number <- function(x) length(x) == 1 && (is.numeric(x) || identical(x, NA))

  # A model's table of coefficients, wherever its package keeps it.
  model_table <- function(x, level) {
    if (inherits(x, "emm_list")) x <- x[[length(x)]]
    if (inherits(x, "emmGrid")) return(summary(x, infer = TRUE, level = level))
    if (inherits(x, "mira")) x <- mice::pool(x)
    if (inherits(x, "mipo")) return(as.data.frame(unclass(summary(x))))
    if (class(x)[1] == "aov") x <- summary.lm(x)
    summarised <- if (startsWith(class(x)[1], "summary.")) x else summary(x)
    if (inherits(summarised, "summary.glmmTMB")) return(glmmtmb_table(summarised))
    table <- summary_table(summarised)
    if (is_table(table)) with_residual_df(table, summarised) else table_from_vcov(x)
  }

  # A table such as lm's omits the degrees of freedom of its t tests. The model's own are added, if they give
  # the table's p-values.
  with_residual_df <- function(table, summarised) {
    statistic <- which(colnames(table) %in% c("t value", "t-value"))
    p_value <- which(colnames(table) %in% c("Pr(>|t|)", "p-value"))
    has_df <- "df" %in% tolower(colnames(table))
    if (has_df || length(statistic) != 1 || length(p_value) != 1 || !is.list(summarised)) return(table)
    sizes <- summarised[["dims"]]
    candidates <- c(summarised[c("df.residual", "residual.df")], summarised[["df"]][2], sizes$N - sizes$p)
    for (df in Filter(function(df) is.numeric(df) && isTRUE(df > 0), candidates)) {
      p_values <- 2 * pt(-abs(table[, statistic]), df)
      agrees <- abs(p_values - table[, p_value]) <= 1e-8 * p_values
      if (all(agrees, na.rm = TRUE)) return(cbind(table, df = df))
    }
    table
  }

  # Whether a model's own record says that it did not converge. Some give no warning of that.
  has_failed <- function(x) {
    if (inherits(x, "merMod")) return(isTRUE(x@optinfo$conv$opt != 0))
    if (inherits(x, "mira")) return(any(vapply(x$analyses, has_failed, NA)))
    if (!is.list(x) || is_table(x)) return(FALSE)
    if (!is.object(x)) return(any(vapply(x, has_failed, NA))) # a list of models and values
    part <- function(...) Reduce(function(whole, name) if (is.list(whole)) whole[[name]], c(...), x)
    codes <- list( # 0 is success
      part("geese", "error"), # geeglm
      if (inherits(x, c("gee", "geese", "summary.gee", "summary.geese", "summary.geeglm"))) part("error"),
      if (inherits(x, "Arima")) part("code"),
      part("convergence"), # polr, multinom and others that call optim
      part("fit", "convergence"), # glmmTMB
      part("optRes", "convergence"), # clmm
      part("optinfo", "conv", "opt") # the summary of lmer or glmer
    )
    flags <- list(part("converged"), part("convInfo", "isConv"), part("sdr", "pdHess"), attr(x, "converged"))
    has_code <- vapply(codes, function(code) is.numeric(code) && isTRUE(code != 0), NA)
    any(has_code) || any(vapply(flags, isFALSE, NA))
  }

  # glmmTMB has a table for each part of the model. Rows outside the mean ("cond") get their part as a prefix.
  glmmtmb_table <- function(summarised) {
    parts <- Filter(NROW, summarised$coefficients)
    for (part in setdiff(names(parts), "cond")) {
      rownames(parts[[part]]) <- paste0(part, ".", rownames(parts[[part]]))
    }
    do.call(rbind, parts)
  }

  # `coef` finds the table in most summaries. The others keep it in a component of their own.
  summary_table <- function(summarised) {
    components <- c(summary.survreg = "table", summary.gam = "p.table", summary.geese = "mean")
    component <- components[class(summarised)[1]]
    if (!is.na(component)) return(summarised[[component]])
    table <- tryCatch(coef(summarised), error = function(error) NULL)
    if (inherits(summarised, "summary.coxph.penal")) { # the row of a penalised term has no coefficient
      table <- table[!is.na(table[, "coef"]), , drop = FALSE]
    }
    table
  }

  table_from_vcov <- function(x) {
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

  # The numbers of a data frame as a matrix, and a label for each row: from columns, or else its row name.
  split_frame <- function(x) {
    labels <- rownames(x)
    rows_are_numbered <- all(grepl("^[0-9]+$", labels))
    is_numeric <- vapply(x, function(column) is.numeric(column) || all(is.na(column)), NA)
    # broom has a column `term`, and emmeans names its columns of labels in attributes.
    label_columns <- if ("term" %in% names(x)) "term" else c(attr(x, "pri.vars"), attr(x, "by.vars"))
    if (!length(label_columns) && rows_are_numbered) label_columns <- names(x)[!is_numeric]
    x <- as.data.frame(unclass(x), optional = TRUE)
    if (length(label_columns)) {
      labels <- do.call(paste, unname(x[label_columns]))
    } else if (rows_are_numbered) {
      labels <- NULL
    }
    list(labels = labels, numbers = as.matrix(x[is_numeric & !names(x) %in% label_columns]))
  }

  # An entry for each row of a table.
  table_entries <- function(x) {
    labels <- rownames(x)
    if (is.data.frame(x)) {
      parts <- split_frame(x)
      labels <- parts$labels
      x <- parts$numbers
    }
    if (is.null(labels) && nrow(x) == 1) labels <- ""
    if (is.null(labels) || anyDuplicated(labels)) {
      stop("a table that fit returns needs a different name for each row, as row names or in a column `term`")
    }
    rows <- lapply(seq_along(labels), function(k) labelled(unclass(x)[k, ], colnames(x), table = labels[1]))
    structure(rows, names = trimws(labels))
  }

  # The entry for a value that `fit` returned under a parameter's name.
  named_entry <- function(x) {
    if (inherits(x, "htest")) return(test_entry(x))
    level <- attr(x, "conf.level")
    if (length(x) == 2 && !is.null(level)) { # a test's limits, which get the names that `confint` would give
      return(labelled(x, paste(50 + c(-50, 50) * level, "%")))
    }
    if (is_table(x) && nrow(x) == 1 && !is.null(colnames(x))) {
      x <- structure(as.list(as.data.frame(unclass(x))), names = colnames(x))
    }
    is_named_numbers <- !is.null(names(x)) && !is_table(x) && all(vapply(x, is_number, NA))
    if (is_named_numbers) labelled(unlist(x), names(x)) else unname(x)
  }

  # A list with an entry for each parameter. The name "" stands for the study's one estimand.
  entries <- function(x, level) {
    if (inherits(x, "htest")) return(structure(list(test_entry(x)), names = ""))
    is_model <- is.object(x) && !is_table(x) && !is.numeric(x)
    if (is_model) x <- model_table(x, level)
    if (is_table(x)) return(table_entries(x))
    is_one_estimate <- is.numeric(x) && is.null(names(x)) && length(x) %in% 1:2 # with its SE, or without
    if (is_one_estimate) return(structure(list(x), names = ""))

    has_name <- if (is.null(names(x))) logical(length(x)) else nzchar(names(x))
    if (!length(x) || (!is.list(x) && !all(has_name))) {
      stop("fit must return a model, a test, a table or named values")
    }
    # An element without a name may be a model or a table, which brings its own names.
    from_unnamed <- do.call(c, lapply(unname(x[!has_name]), entries, level))
    if (sum(names(from_unnamed) == "") > 1) {
      stop("fit returned several values without names. Name each by its parameter")
    }
    c(from_unnamed, lapply(x[has_name], named_entry))
  }

  # `.call_fit` itself. `fit` gets the data, the user's options, and whichever of `supplied` it has arguments for.
  # A factor from a DGP in R gets its order and its contrasts back, unless its levels have been changed since.
  with_codings <- function(data, codings) {
    for (name in names(codings)) {
      coding <- codings[[name]]
      if (!identical(levels(data[[name]]), coding$levels)) next
      if (coding$ordered) class(data[[name]]) <- c("ordered", "factor")
      if (is.null(coding$contrasts)) next
      labels <- list(coding$levels, if (length(coding$contrasts$columns)) coding$contrasts$columns)
      attr(data[[name]], "contrasts") <- matrix(coding$contrasts$values, length(coding$levels), dimnames = labels)
    }
    data
  }

  function(request) {
    request$data <- with_codings(request$data, request$codings)
    formulas <- lapply(request$formulas, as.formula, env = globalenv())
    supplied <- c(formulas, request[c("level", "hypothesis")])
    wanted <- setdiff(intersect(names(supplied), names(formals(fit))), names(request$options))
    # The data are quoted, so that a model's record of its call does not hold the whole table.
    arguments <- c(quote(request$data), supplied[wanted], request$options)
    notes <- character()
    warnings <- character()
    set.seed(request$seed)
    answer <- withCallingHandlers(
      {
        returned <- do.call(fit, arguments)
        entries(returned, request$level)
      },
      warning = function(condition) {
        warnings <<- c(warnings, trimws(conditionMessage(condition)))
        tryInvokeRestart("muffleWarning")
      },
      message = function(condition) {
        notes <<- c(notes, conditionMessage(condition))
        tryInvokeRestart("muffleMessage")
      }
    )
    if (is.null(answer[["converged"]]) && has_failed(returned)) { # the script's own verdict comes first
      answer[["converged"]] <- FALSE
      notes <- c(notes, "The model's own convergence code says that it failed.")
    }
    answer[["notes"]] <- as.list(unique(trimws(c(answer[["notes"]], notes, warnings))))
    list(entries = answer, warnings = as.list(unique(warnings)), knows_hypothesis = "hypothesis" %in% wanted)
  }
})
NULL
