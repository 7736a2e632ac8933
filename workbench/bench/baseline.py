"""Keep the gate's readings in a JSON file. docs/benchmarks.md describes the format."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from workbench.bench.verdict import Reading
from workbench.errors import InputError
from workbench.locations import write_atomically
from workbench.study.storage.provenance import environment

FORMAT_VERSION = 1


class Baseline(NamedTuple):
    cpu: str
    readings: dict[str, Reading]


def save_baseline(path: Path, readings: Mapping[str, Reading]) -> None:
    """A line for each case, so that a diff shows which changed."""
    lines = (f"  {json.dumps(name)}: {json.dumps(_stored(each))}" for name, each in readings.items())
    parts = [
        f'"format_version": {FORMAT_VERSION}',
        f'"environment": {json.dumps(environment())}',
        '"cases": {\n' + ",\n".join(lines) + "\n }",
    ]
    try:
        write_atomically(path, "{\n " + ",\n ".join(parts) + "\n}\n")
    except OSError as error:
        raise InputError(f"Cannot write the baseline {path}: {error.strerror}.") from None


def _stored(reading: Reading) -> dict[str, Any]:
    return {
        "iterations": reading.iterations,
        "peak_bytes": reading.peak_bytes,
        "answer": [number if math.isfinite(number) else None for number in reading.answer],
        "yardsticks": [float(f"{sample:.4g}") for sample in reading.yardsticks],
    }


def load_baseline(path: Path) -> Baseline:
    remedy = "`workbench bench --save FILE` writes one."
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
        if version == FORMAT_VERSION:
            readings = {name: _reading(each) for name, each in content["cases"].items()}
            return Baseline(content["environment"]["cpu"], readings)
    except OSError as error:
        raise InputError(f"Cannot read the baseline {path}: {error.strerror}. {remedy}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a baseline, or is damaged. {remedy}") from None
    raise InputError(
        f"{path} has format version {version}, and this workbench reads {FORMAT_VERSION}. Upgrade it."
    )


def _reading(stored: dict[str, Any]) -> Reading:
    samples = [float(sample) for sample in stored["yardsticks"]]
    if not min(samples) > 0:
        raise ValueError
    return Reading(
        answer=[math.nan if number is None else float(number) for number in stored["answer"]],
        iterations=int(stored["iterations"]),
        peak_bytes=int(stored["peak_bytes"]),
        yardsticks=samples,
    )
