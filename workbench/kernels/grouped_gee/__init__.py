"""Kernels that only grouped GEE needs: its first groups, and the likelihood of discrete series."""
