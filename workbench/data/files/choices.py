"""What several readers need: an optional library, and one table out of several."""

from importlib import import_module
from pathlib import Path
from typing import Any

from workbench.errors import InputError, unknown


def library(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs: pip install 'longitudinal-workbench[formats]'"
        ) from None


def choose_table(names: list[str], likely: list[str], sheet: str | None, path: Path) -> str:
    if sheet is not None and sheet not in names:
        raise unknown("sheet", sheet, names)
    if sheet is None and len(likely) != 1:
        raise InputError(
            f"{path.name} holds {len(likely)} tables. Choose with sheet=, from: {', '.join(names)}."
        )
    return likely[0] if sheet is None else sheet
