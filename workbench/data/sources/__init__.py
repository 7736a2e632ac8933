"""Subjects on demand, from disk."""
