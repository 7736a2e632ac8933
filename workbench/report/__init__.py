"""From a study's summary to tables, figures and an HTML page. Nothing here runs a study or fits a model."""
