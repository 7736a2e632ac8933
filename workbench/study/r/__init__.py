"""R scripts as methods of a study."""
