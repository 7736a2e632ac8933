"""Kernels of the mixed model with a latent process (Asar, Bolin, Diggle and Wallin 2020)."""
