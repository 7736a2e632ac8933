"""Data-generating processes. A module is imported when a DGP that it defines is named."""
