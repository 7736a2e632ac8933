"""The kernels of a scan: score tests of many candidate covariates against one WiSER fit."""
