"""Draw a response for the rows of a Panel, from a model with given parameter values.

Data-generating processes need this, and so do fits that are resimulated. Those two layers do not import
each other, so the code is here, below both.
"""
