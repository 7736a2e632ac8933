"""The built-in methods of studies. Every module here is imported to register them."""
