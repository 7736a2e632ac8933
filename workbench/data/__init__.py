"""The Panel, formulas, file readers and on-disk sources."""
