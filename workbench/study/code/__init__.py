"""Load a user's code, find all that it can reach, and hash that, so that an edit is never missed."""
