"""The result folder: how it is written and read back. docs/reference/formats.md describes its files."""
