"""What the text in a cell means. Files in memory and on disk follow these same rules."""

# Missing in any column, as written here.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", ".", "\\N")
# Missing among numbers or dates, in any case. Among words these may be levels: a treatment called None.
MISSING_NUMBER = (*dict.fromkeys(each.lower() for each in MISSING), "none", "missing", "n.a.", "#null!")
MISSING_NUMBER += ("-", "--", "–", "—", "?")
# A response may be written in these words, in any case.
YES_NO = {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0, "t": 1, "f": 0}

# The patterns suit both Python and RE2, which Arrow and DuckDB use.
NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf(?:inity)?)"
# Whole numbers that are labels, since reading them as numbers would merge some: 007, or 19 digits and up.
LABEL = r"0[0-9]+|[0-9]{19,}"
DATE_LIKE = r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}(?:[ T].*)?"
