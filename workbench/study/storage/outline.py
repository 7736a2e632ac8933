"""What a folder holds while its study is unfinished: the outline of the run, and a record of each part.

The outline, `plan.json`, says which rows the study needs and how they are pooled. With it, any process can
tell what is missing and summarise what is there, without the study's code. It is removed when the run ends.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
import yaml

from workbench.arrays import Ints
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.study.code.modules import digest
from workbench.study.planning.parts import parts_of
from workbench.study.storage.provenance import (
    FORMAT_VERSION,
    PartRecord,
    Provenance,
    UnitRecord,
    require_known_format,
)
from workbench.study.storage.shards import flat_columns

OUTLINE_FILE = "plan.json"
PARTS_FOLDER = "parts"


class Pooling(TypedDict):
    """How the scores of a registered measure are summarised."""

    summaries: dict[str, str | float]
    on_failure: float | None


@dataclass(frozen=True)
class Outline:
    """A run, as far as it is known before its fits."""

    config: dict[str, Any]
    versions: list[dict[str, Any]]  # the config without the user's overrides, and then at other scales
    provenance: Provenance  # with no times or failures yet
    pooling: dict[str, Pooling]
    references: list[int | None]  # for each unit, the position of the one that it is compared with
    file_dgps: list[str]  # those that have a setting `file`
    n_parts: int  # 0 if the run is not split
    first_parts: list[int]  # for each unit, the part that computes its first replicate
    jobs: int

    @property
    def units(self) -> list[UnitRecord]:
        return self.provenance["units"]

    @cached_property
    def counts(self) -> dict[str, int]:
        """Each key's number of replicates."""
        return {unit["key"]: unit["replicates"] for unit in self.units}

    @cached_property
    def identity(self) -> str:
        """Equal for the parts of one study in one folder, until some of its rows are set aside."""
        return digest(repr(self.counts))


def write_outline(folder: Path, outline: Outline) -> None:
    fields = {name: getattr(outline, name) for name in Outline.__dataclass_fields__}
    for name in ("config", "versions"):  # JSON would turn keys that are numbers into text
        fields[name] = yaml.safe_dump(fields[name], sort_keys=False, allow_unicode=True)
    text = json.dumps({"format_version": FORMAT_VERSION, **fields}, default=str)
    write_atomically(folder / OUTLINE_FILE, text + "\n")


def read_outline(folder: Path) -> Outline | None:
    """None if the folder's last run has finished, or was made by a release that wrote no outline."""
    path = folder / OUTLINE_FILE
    try:
        fields = json.loads(path.read_bytes())
        version = fields.pop("format_version")
        if version <= FORMAT_VERSION:
            return Outline(**fields | {name: yaml.safe_load(fields[name]) for name in ("config", "versions")})
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError):
        raise InputError(f"{path} is damaged. Copy it again, or run the study there again.") from None
    require_known_format(version, path)
    return None


def write_part(folder: Path, record: PartRecord) -> None:
    name = record["part"].replace("/", "-of-")
    write_atomically(folder / PARTS_FOLDER / f"{name}.json", json.dumps(record, indent=1) + "\n")


def read_parts(folder: Path, outline: Outline) -> list[PartRecord]:
    """The records of this study's parts that have ended, in order."""
    return [record for record in _all_parts(folder) if record["study"] == outline.identity]


def _all_parts(folder: Path) -> list[PartRecord]:
    records = []
    for path in (folder / PARTS_FOLDER).glob("[!.]*.json"):
        try:
            record = json.loads(path.read_bytes())
            if record["study"]:  # a damaged record may lack it
                records.append(record)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Copy it again, or run that part again.") from None
    return sorted(records, key=lambda record: [int(number) for number in record["part"].split("/")])


# What is missing


def missing_replicates(outline: Outline, table: pa.Table) -> list[Ints]:
    """For each unit, the numbers of the replicates that these rows lack."""
    rows = flat_columns(table, ["key", "replicate"])
    numbers = rows["replicate"].to_numpy()
    positions = rows.groupby("key", observed=True).indices
    missing = []
    for unit in outline.units:
        wanted = np.arange(1, unit["replicates"] + 1)
        missing.append(wanted[~np.isin(wanted, numbers[positions.get(unit["key"], [])])])
    return missing


def missing_parts(outline: Outline, missing: list[Ints]) -> list[int]:
    """The parts that these replicates belong to."""
    if not outline.n_parts:
        return []
    found: set[int] = set()
    for numbers, first_part in zip(missing, outline.first_parts, strict=True):
        found.update(np.unique(parts_of(numbers, first_part, outline.n_parts)).tolist())
    return sorted(found)


def describe_missing(outline: Outline, missing: list[Ints]) -> str:
    """Such as `parts 3, 7-9 of 20 (400 of 2,000 fits)`. Empty if nothing is missing."""
    n_missing = sum(map(len, missing))
    if not n_missing:
        return ""
    fits = f"{n_missing:,} of {sum(unit['replicates'] for unit in outline.units):,} fits"
    parts = missing_parts(outline, missing)
    if not parts:
        return fits
    if len(parts) == 1:
        return f"part {parts[0]}/{outline.n_parts} ({fits})"
    return f"parts {_as_ranges(parts)} of {outline.n_parts} ({fits})"


def describe_outdated(folder: Path, outline: Outline, missing: list[Ints]) -> str:
    """A sentence on the parts that have ended and yet are missing. Empty if there are none."""
    ended = {record["part"] for record in _all_parts(folder) if record["study"] != outline.identity}
    parts = [part for part in missing_parts(outline, missing) if f"{part}/{outline.n_parts}" in ended]
    if not parts:
        return ""
    noun = "Part" if len(parts) == 1 else "Parts"
    return f"{noun} {_as_ranges(parts)} ran before a change of the settings, code, data or package versions."


def _as_ranges(numbers: Iterable[int]) -> str:
    """Sorted numbers as `1, 2, 5-9`."""
    stretches: list[list[int]] = []
    for number in numbers:
        if stretches and stretches[-1][-1] == number - 1:
            stretches[-1].append(number)
        else:
            stretches.append([number])
    texts = (f"{run[0]}-{run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in stretches)
    return ", ".join(texts)
