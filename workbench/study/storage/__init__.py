"""The result folder: its shards, its provenance, and reading it back."""
