"""Data-generating processes. Every module here is imported to register them."""
