"""A scan: score tests of many candidate covariates against one WiSER fit, without refitting.

`null_model` reduces the fit to a few numbers for each subject. `candidates` reads the covariates in batches,
`sums` multiplies each batch with those numbers, and `score_tests` turns the sums into p-values.
"""
