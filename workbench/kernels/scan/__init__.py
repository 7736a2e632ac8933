"""Score tests of many covariates against one WiSER fit."""
