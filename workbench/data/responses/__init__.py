"""Draw a response on a Panel's design. Both simulated studies and fitted models do that."""
