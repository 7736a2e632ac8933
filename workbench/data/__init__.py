"""The Panel, which every estimator takes, and what leads to it from a user's table or file.

Imports point down this list: `responses/`, `examples/`, `sources/`, `formulas/`, `files/`, and then the
modules beside this one, which import none of those folders.
"""
