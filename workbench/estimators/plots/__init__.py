"""The pictures of fitted models. Imported on first use, since Matplotlib is slow to load."""
