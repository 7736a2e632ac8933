"""How tables and figures look, for fits and reports alike."""
