# The coefficients of Sim-oneshot.R in Ito and Sugasawa's repository (sshonosuke/GGEE, commit 14f0a4f).
use: correlated_binary
coefficients: [[0, -2, 0], [0, 1, 2], [0, 1, -2]]
