"""What the text in a cell means. Files in memory and on disk follow these same rules."""

# Missing in any column, as written here.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", ".", "\\N")
# Missing among numbers or dates. Among words these may be levels: a treatment called None.
MISSING_NUMBER = (
    *MISSING,
    "na",
    "Na",
    "NAN",
    "Null",
    "N.A.",
    "n.a.",
    "None",
    "#NULL!",
    "-",
    "--",
    "–",
    "—",
    "?",
)
# Trimmed from both ends of a cell: spaces of all kinds, and what fixed-width exports leave.
PADDING = " \t\r\n\0\u00a0\u2009\u202f\u3000\u200b\ufeff"
# A response may be written in these words, in any case.
YES_NO = {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0, "t": 1, "f": 0}

# The patterns suit both Python and RE2, which Arrow uses.
NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf(?:inity)?)"
# Whole numbers that are labels, since reading them as numbers would merge some: 007, or 16 digits and up.
LABEL = r"0[0-9]+|[0-9]{16,}"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE_LIKE = (
    rf"(?:[0-9]{{1,4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,4}}|[0-9]{{1,2}}[- ]?{_MONTH}[- ]?[0-9]{{2,4}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}})(?:[ T][0-9].*)?"
)
# Digits with any marks between them: a number in some country's spelling.
NUMBER_LIKE = "[-+−]?[.,]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][-+]?[0-9]+)?"
