"""From the bytes of a file to a table of typed columns. `read.py` is the entry point.

Delimited text and spreadsheets are read as text, and `column_types.py` then decides what each column holds.
Other formats store their types, and `stored.py` gives those one meaning.
"""
