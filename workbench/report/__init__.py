"""From a study's summary to tables, figures and an HTML page."""
