"""Save the gate's measurements in a JSON file, the baseline, and load them to compare with a later run.

docs/reference/formats.md describes the format.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from workbench.bench.verdict import CaseMeasurement
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.study.storage.provenance import environment

FORMAT_VERSION = 2  # version 1 lacks `columns` and `resident_bytes`, which are then not compared


class Baseline(NamedTuple):
    """A saved run of the gate."""

    cpu: str
    measurements: dict[str, CaseMeasurement]  # by the name of the case


def save_baseline(path: Path, measurements: Mapping[str, CaseMeasurement]) -> None:
    """Write one line for each case, so that a diff shows which cases changed."""
    case_lines = [
        f"  {json.dumps(name)}: {json.dumps(_to_json(measurement))}"
        for name, measurement in measurements.items()
    ]
    members = [
        f'"format_version": {FORMAT_VERSION}',
        f'"environment": {json.dumps(environment())}',
        '"cases": {\n' + ",\n".join(case_lines) + "\n }",
    ]
    try:
        write_atomically(path, "{\n " + ",\n ".join(members) + "\n}\n")
    except OSError as error:
        raise InputError(f"Cannot write the baseline {path}: {error.strerror}.") from None


def load_baseline(path: Path) -> Baseline:
    """Read a baseline. A file that is missing, damaged or of another format version is an `InputError`."""
    remedy = "`workbench bench --save FILE` writes one."
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
        if version in (1, FORMAT_VERSION):
            measurements = {name: _from_json(stored) for name, stored in content["cases"].items()}
            return Baseline(content["environment"]["cpu"], measurements)
    except OSError as error:
        raise InputError(f"Cannot read the baseline {path}: {error.strerror}. {remedy}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a baseline, or is damaged. {remedy}") from None
    raise InputError(
        f"{path} has format version {version}, and this workbench reads up to {FORMAT_VERSION}. Upgrade it."
    )


def _to_json(measurement: CaseMeasurement) -> dict[str, Any]:
    return {
        "iterations": measurement.iterations,
        "peak_bytes": measurement.peak_bytes,
        "answer": [number if math.isfinite(number) else None for number in measurement.answer],
        "yardsticks": [float(f"{sample:.4g}") for sample in measurement.yardsticks],
        "resident_bytes": measurement.resident_bytes,
        "columns": measurement.columns,
    }


def _from_json(stored: dict[str, Any]) -> CaseMeasurement:
    yardsticks = [float(sample) for sample in stored["yardsticks"]]
    if not min(yardsticks) > 0:
        raise ValueError("times must be positive")
    return CaseMeasurement(
        answer=[math.nan if number is None else float(number) for number in stored["answer"]],
        iterations=int(stored["iterations"]),
        peak_bytes=int(stored["peak_bytes"]),
        yardsticks=yardsticks,
        resident_bytes=stored.get("resident_bytes"),
        columns=stored.get("columns"),
    )
