# The R end of session.py: read a request, run its code, write the answer, and repeat.
# Requests arrive in binary on standard input, so that numbers are exact. Each answer is one marked line
# of JSON on standard output. It needs no package, and its own environment hides it from the user's code.
local(envir = new.env(parent = baseenv()), {
  pipe <- file("stdin", "rb")

  # One value, as `_encode` in session.py writes it: a tag, a length, and the contents.
  read_value <- function() {
    header <- readBin(pipe, "integer", 2)
    if (length(header) < 2) { # Python has closed the pipe
      try(setwd(dirname(tempdir())), silent = TRUE) # R complains as it quits from a folder that is gone
      quit(save = "no")
    }
    tag <- header[1]
    n <- header[2]
    switch(tag, # in the order of _Tag
      NULL,
      readBin(pipe, "double", n),
      readBin(pipe, "integer", n),
      as.logical(readBin(pipe, "integer", n)),
      vapply(seq_len(n), read_string, ""),
      structure(read_value() + 1L, levels = read_value(), class = "factor"), # Python's codes start at 0
      structure(lapply(seq_len(n), function(k) read_value()), names = read_value()),
      list2DF(read_value()),
      array(read_value(), dim = read_value()),
      do.call(structure, c(list(read_value()), read_value()))
    )
  }

  read_string <- function(...) {
    n_bytes <- readBin(pipe, "integer")
    text <- rawToChar(readBin(pipe, "raw", n_bytes))
    Encoding(text) <- "UTF-8"
    text
  }

  json_string <- function(text) {
    if (is.na(text)) return("null")
    codes <- utf8ToInt(if (validUTF8(text)) text else enc2utf8(text))
    characters <- intToUtf8(codes, multiple = TRUE)
    special <- codes < 32 | codes == 34 | codes == 92 # control characters, the quote and the backslash
    characters[special] <- sprintf("\\u%04x", codes[special])
    paste0('"', paste(characters, collapse = ""), '"')
  }

  # The JSON of each element of a list or vector. 17 digits give a number back exactly.
  json_items <- function(x) {
    if (is.list(x)) return(vapply(x, json, ""))
    if (is.character(x) || is.factor(x)) return(vapply(as.character(x), json_string, ""))
    if (is.logical(x)) return(ifelse(is.na(x), "NaN", tolower(x)))
    if (!is.numeric(x)) stop("an R object of class ", class(x)[1], " cannot be returned to Python")
    ifelse(is.na(x), "NaN", sub("Inf", "Infinity", sprintf("%.17g", as.double(x))))
  }

  json <- function(x) {
    if (is.null(x)) return("null")
    if (is.matrix(x)) {
      rows <- lapply(seq_len(nrow(x)), function(i) as.list(unname(x[i, ])))
      x <- structure(rows, names = rownames(x))
    }
    if (is.data.frame(x)) x <- lapply(x, function(column) as.list(unname(column)))
    items <- json_items(x)
    if (length(x) && !is.null(names(x))) {
      keys <- vapply(names(x), json_string, "")
      return(paste0("{", paste0(keys, ":", items, collapse = ","), "}"))
    }
    is_scalar <- length(x) == 1 && !is.list(x)
    if (is_scalar) items else paste0("[", paste(items, collapse = ","), "]")
  }

  marker <- read_value()
  repeat {
    code <- read_value()
    values <- read_value()
    if (length(values)) list2env(values, globalenv())
    answer <- tryCatch(
      json(list(value = eval(parse(text = code, encoding = "UTF-8", keep.source = FALSE), globalenv()))),
      error = function(error) json(list(error = conditionMessage(error)))
    )
    while (sink.number()) sink() # one left open would swallow the answer
    writeLines(paste0(marker, answer), useBytes = TRUE)
    flush(stdout())
  }
})
