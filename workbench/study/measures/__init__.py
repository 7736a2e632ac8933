"""The built-in measures of studies. A module is imported when a study names a measure that it defines."""
