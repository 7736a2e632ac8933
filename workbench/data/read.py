"""Read a user's file into a DataFrame."""

import os
from pathlib import Path

import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table in a CSV or Parquet file."""
    return pd.read_parquet(path) if Path(path).suffix == ".parquet" else pd.read_csv(path)
