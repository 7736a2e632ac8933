# The R end of dgp.py: run the user's `.script`, and define `.dgp`, which calls its `generate`.
set.seed(1) # what the script draws as it loads is then the same in every worker
suppressPackageStartupMessages(eval(parse(text = .script, encoding = "UTF-8"), globalenv()))
if (!is.function(get0("generate"))) stop("the script must define a function called generate")

# The helpers have an environment of their own, so that the script's names cannot replace them or R's.
.dgp <- local(envir = list2env(list(generate = generate), parent = baseenv()), {
  # A default is sent as a value only if it is written as one. R evaluates any other at each call.
  describe_default <- function(code) {
    is_constant <- all(all.names(code) %in% c("c", "-", "(", ":"))
    value <- if (is_constant) eval(code, baseenv())
    is_plain <- is_constant && is.null(attributes(value)) && !anyNA(value)
    if (is_plain) list(value = value) else list(code = paste(deparse(code), collapse = " "))
  }

  settings <- function() {
    arguments <- as.list(formals(generate))
    lapply(seq_along(arguments), function(k) {
      is_required <- identical(arguments[[k]], quote(expr = ))
      c(list(name = names(arguments)[k]), if (!is_required) describe_default(arguments[[k]]))
    })
  }

  # The contrasts that the script has set for a factor, as a matrix by columns. NULL if it has set none.
  own_contrasts <- function(x) {
    if (is.null(attr(x, "contrasts"))) return(NULL)
    coding <- eval(quote(stats::contrasts(x)), list(x = x), globalenv()) # where a named coding is found
    list(values = as.list(as.double(coding)), columns = as.list(colnames(coding)))
  }

  # What a vector is. Its values go to the binary file `numbers`, as text would take many times as long.
  pack_vector <- function(x, where, numbers) {
    about <- list(length = length(x), shape = as.list(unname(dim(x))), names = as.list(names(x)))
    if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
    if (is.factor(x)) {
      about <- c(about, kind = "factor", levels = list(as.list(levels(x))), ordered = is.ordered(x))
      about$contrasts <- own_contrasts(x)
    } else if (is.character(x)) {
      x <- factor(x, levels = unique(x[!is.na(x)]))
      about <- c(about, kind = "text", levels = list(as.list(levels(x))))
    } else if (inherits(x, "Date")) {
      about$kind <- "date"
    } else if (inherits(x, "POSIXct")) {
      about <- c(about, kind = "time", zone = c(attr(x, "tzone"), "")[1])
    } else if (inherits(x, "difftime")) {
      units(x) <- "secs"
      about$kind <- "duration"
    } else if (typeof(x) %in% c("logical", "integer", "double") && !inherits(x, "integer64")) {
      about$kind <- typeof(x)
    } else {
      stop(where, " is of class ", class(x)[1], ", which cannot be sent to Python", call. = FALSE)
    }
    writeBin(as.double(unclass(x)), numbers)
    about
  }

  pack_column <- function(x, where, numbers) {
    if (NCOL(x) > 1) stop(where, " has several columns. Give each its own", call. = FALSE)
    pack_vector(if (is.array(x)) as.vector(x) else x, where, numbers) # `scale` and `%*%` give a matrix
  }

  pack <- function(x, where, numbers) {
    if (is.null(x)) return(NULL)
    if (!is.list(x) || inherits(x, "POSIXlt")) return(pack_vector(x, where, numbers))
    twice <- names(x)[duplicated(names(x))]
    if (length(twice)) stop(where, " has two entries called '", twice[1], "'", call. = FALSE)
    pack_part <- if (is.data.frame(x)) pack_column else pack
    parts <- lapply(seq_along(x), function(k) pack_part(x[[k]], paste0(where, "$", names(x)[k]), numbers))
    list(kind = if (is.data.frame(x)) "frame" else "list", names = as.list(names(x)), parts = parts)
  }

  checked <- function(drawn) {
    example <- "list(data = a_data_frame, truth = list(x = 0.5))"
    is_pair <- is.list(drawn) && !is.data.frame(drawn) && identical(sort(names(drawn)), c("data", "truth"))
    if (!is_pair || is.null(drawn$data)) {
      entries <- if (length(names(drawn))) paste(" of", toString(names(drawn), width = 60))
      stop("generate must return ", example, ", not a ", class(drawn)[1], entries, call. = FALSE)
    }
    truth <- as.list(drawn$truth)
    if (sum(nzchar(names(truth))) < length(truth)) {
      stop("each true value needs a name, as in ", example, call. = FALSE)
    }
    list(data = drawn$data, truth = truth)
  }

  stop_with_call <- function(condition) {
    call <- conditionCall(condition)
    is_informative <- is.call(call) && is.name(call[[1]])
    if (is_informative) stop(conditionMessage(condition), " (in ", deparse(call)[1], ")", call. = FALSE)
  }

  draw <- function(request) {
    warnings <- character()
    assign(".Random.seed", request$state, globalenv())
    drawn <- withCallingHandlers(
      do.call(generate, request$settings),
      error = stop_with_call,
      warning = function(condition) {
        warnings <<- c(warnings, trimws(conditionMessage(condition)))
        tryInvokeRestart("muffleWarning")
      }
    )
    drawn <- checked(drawn)
    file <- file.path(tempdir(check = TRUE), "drawn")
    numbers <- file(file, "wb")
    on.exit(close(numbers))
    data <- pack(drawn$data, "data", numbers)
    truth <- pack(drawn$truth, "truth", numbers)
    list(file = file, data = data, truth = truth, warnings = as.list(unique(warnings)))
  }

  list(settings = settings, draw = draw)
})
NULL
