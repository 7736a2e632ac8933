"""The built-in measures of studies. Every module here is imported to register them."""
