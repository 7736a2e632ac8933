"""The record of stored rows that are never to be used again. The rows themselves stay where they are.

A fit key is a hash, a dash, and the number of times that rows with that hash had been set aside before.
"""

import json
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from workbench.errors import InputError
from workbench.locations import write_atomically

_FILE = Path("replicates", "set_aside.json")


def times_set_aside(folder: Path) -> Counter[str]:
    return Counter(key.rpartition("-")[0] for entry in _read(folder / _FILE) for key in entry["fit_keys"])


def record_set_aside(folder: Path, fit_keys: Sequence[str], reason: str) -> None:
    entry = {"time": datetime.now(UTC).isoformat(timespec="seconds"), "reason": reason, "fit_keys": fit_keys}
    write_atomically(folder / _FILE, json.dumps([*_read(folder / _FILE), entry], indent=1) + "\n")


def _read(path: Path) -> list[dict[str, Any]]:
    try:
        entries = json.loads(path.read_bytes()) if path.exists() else []
        return [{**entry, "fit_keys": list(map(str, entry["fit_keys"]))} for entry in entries]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, so it is not known which stored fits are stale. Restore it, "
            "or choose another folder with out=."
        ) from None
