"""`workbench bench`"""


def bench() -> None:
    """Time the estimators, samplers and DGPs."""
