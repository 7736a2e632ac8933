"""The result folder: how it is written, and how it is read back. docs/formats.md describes its files."""
