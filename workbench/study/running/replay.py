"""Rebuild one replicate of a stored study in this process: to debug a failed fit, or to get its data.

Data are not stored, so they are drawn again, and must be shown to be the same. Three things can show it: the
hash of the code, the checksums of a cell's first replicates, and the stored estimates of the replicate.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from workbench.console import say
from workbench.errors import InputError, require_choice, require_count
from workbench.registry import name_of
from workbench.study.planning.design import label
from workbench.study.planning.plan import Plan, Unit
from workbench.study.records import ESTIMATE_COLUMNS, Row
from workbench.study.running.capture_warnings import WarningCapture, describe_error
from workbench.study.running.checksum import N_CHECKSUMMED, checksum, same_data
from workbench.study.running.estimates import with_own_truths
from workbench.study.running.recheck import plainly_differs
from workbench.study.running.replicate import Replicate
from workbench.study.running.stored_plan import (
    matching_units,
    recorded_plan,
    todays_plan,
    was_run_from_session,
)
from workbench.study.storage.provenance import UnitRecord
from workbench.study.storage.results import Results, study_folder
from workbench.study.storage.shards import as_rows, read_shards
from workbench.study.storage.study_copy import has_edited_r_files, session_files, unchanged_data

_MAX_REFIT_SECONDS = 1.0  # a slower fit is made again only if the code or its files have changed
_TRUTH = ESTIMATE_COLUMNS.index("truth")


class Choice(NamedTuple):
    """One replicate of one cell, with the stored units that were asked for."""

    number: int
    units: list[UnitRecord]


def choose(results: Results, where: Mapping[str, Any]) -> Choice:
    """The replicate that `where` names by factors, `method` and `replicate`.

    Without a replicate's number, it is the first failure among the matching fits.
    """
    if results.provenance.get("imported"):
        raise InputError(f"The estimates in {results.folder} were imported, so there is no code to rerun.")
    levels = {name: name_of(level) if callable(level) else str(label(level)) for name, level in where.items()}
    number = levels.pop("replicate", None)
    units = _chosen_units(results, levels)
    if number is None:
        units = [unit for unit in units if "failures" in unit][:1]
        if not units:
            raise InputError("None of these fits failed. Say which to replay, such as replicate=1.")
        number = str(units[0]["failures"]["replicate"])
    require_count("replicate", int(number) if number.isdecimal() else number)
    _require_one_cell(results, units)
    return Choice(int(number), units)


@contextmanager
def replaying(results: Results, choice: Choice) -> Iterator[tuple[Replicate, list[Unit]]]:
    """The replicate and the units to fit again. Today's code comes first, so that a fix can be tried."""
    evidence = Evidence(results, choice)
    with ExitStack() as stack:
        if was_run_from_session(results):
            plan = stack.enter_context(recorded_plan(results))
        else:
            plan = _todays_or_recorded(results, stack)
        pairs = _require_units(plan, choice.units)
        has_same_code = all(unit.key == stored.get("hash") for unit, stored in pairs)
        has_same_measures = plan.measure_keys == results.provenance.get("measure_hashes")
        difference = evidence.first_difference(plan)
        if difference:
            say(f"Warning: these are not the data of the stored fit, since {difference}.")
        elif not (has_same_code and has_same_measures) and not _has_excerpt(results):
            say("Warning: the code has changed since this run, so the answer may differ from the stored one.")
        units = [unit for unit, _ in pairs]
        yield Replicate(plan.spec, units[0].cell, choice.number), units


def stored_data(results: Results, choice: Choice) -> tuple[Any, dict[str, Any]]:
    """The data and the truth of a replicate, by the code that drew them. InputError if they now differ."""
    evidence = Evidence(results, choice)
    n_replicates = max(unit["replicates"] for unit in evidence.units)
    if choice.number > n_replicates:
        raise InputError(
            f"This cell has {n_replicates} replicates, so there is no replicate {choice.number}."
        )
    if "code" not in results.provenance:
        with ExitStack() as stack:
            return evidence.checked_draw(_todays_or_recorded(results, stack))
    if not has_edited_r_files(results.provenance["code"], study_folder(results)):
        with suppress(InputError), todays_plan(results) as plan:
            if evidence.has_same_code(plan):
                return evidence.checked_draw(plan)
    with recorded_plan(results) as plan:
        return evidence.checked_draw(plan)


def _has_excerpt(results: Results) -> bool:
    """Code that was cut from a script or notebook has another hash than the original, in an archive too."""
    record = results.provenance.get("code")
    return record is not None and bool(session_files(record["files"]))


def _todays_or_recorded(results: Results, stack: ExitStack) -> Plan:
    try:
        return stack.enter_context(todays_plan(results))
    except InputError as error:
        if "code" not in results.provenance:
            raise _with_hint(error) from None
        say(f"Warning: the code that is recorded with the results is used. {error}")
    return stack.enter_context(recorded_plan(results))


def _with_hint(error: InputError) -> InputError:
    """For a folder that has no record of its code."""
    if not str(error).startswith("Unknown"):
        return error
    return InputError(
        f"{error} If it was defined in a script or notebook, run that again to record its code."
    )


def _require_units(plan: Plan, stored: list[UnitRecord]) -> list[tuple[Unit, UnitRecord]]:
    pairs = matching_units(plan, stored)
    if not pairs:
        method = stored[0]["method"]
        reason = plan.skipped.get(method, "the study no longer has this cell")
        raise InputError(f"{method} cannot be replayed: {reason}.")
    return pairs


class Evidence:
    """What a result folder knows of the data of one replicate."""

    def __init__(self, results: Results, choice: Choice) -> None:
        self.number = choice.number
        factors = [name for name in results.factors if name not in results.options]
        cell = {name: choice.units[0]["cell"][name] for name in factors}
        self.units = [unit for unit in results.provenance["units"] if cell.items() <= unit["cell"].items()]
        table = read_shards(results.folder, [unit["key"] for unit in self.units])
        numbers = pa.array([*range(1, N_CHECKSUMMED + 1), choice.number])
        table = table.filter(pc.is_in(table["replicate"], numbers))
        rows = list(zip(table["key"].to_pylist(), as_rows(table), strict=True))
        self.checksums = {row.replicate: row.checksum for _, row in rows if row.checksum}
        self.rows = {key: row for key, row in rows if row.replicate == choice.number and row.status == "ok"}
        record = results.provenance.get("code")
        self.has_same_files = not record or len(unchanged_data(record, study_folder(results))) == len(
            record["data"]
        )

    def has_same_code(self, plan: Plan) -> bool:
        """Whether the DGP is as it was. It is part of the hash of each method in its cell."""
        return any(unit.key == stored.get("hash") for unit, stored in matching_units(plan, self.units))

    def first_difference(self, plan: Plan) -> str | None:
        """How the first replicates that a plan draws differ from the stored ones, if they do."""
        cell = _require_units(plan, self.units)[0][0].cell
        for number, stored in self.checksums.items():
            now: tuple[float, ...] = ()
            with WarningCapture(), suppress(Exception):
                now = checksum(Replicate(plan.spec, cell, number).data[0])
            if not same_data(stored, now):
                return f"the DGP no longer draws the stored data of replicate {number}"
        return None

    def checked_draw(self, plan: Plan) -> tuple[Any, dict[str, Any]]:
        pairs = _require_units(plan, self.units)
        replicate = Replicate(plan.spec, pairs[0][0].cell, self.number)
        try:
            replicate.prepare()
        except Exception as error:
            raise InputError(f"In replicate {self.number}, the DGP raised {describe_error(error)}") from error
        fits = [(unit, self.rows[stored["key"]]) for unit, stored in pairs if stored["key"] in self.rows]
        is_unchanged = self.has_same_code(plan) and self.has_same_files
        difference = self.first_difference(plan) or _difference_in_truth(replicate, fits)
        if not difference and self.number not in self.checksums:
            fits = [(unit, row) for unit, row in fits if row.seconds < _MAX_REFIT_SECONDS or not is_unchanged]
            is_confirmed = any(_fits_as_stored(replicate, *fit) for fit in sorted(fits, key=_seconds))
            if fits and not is_confirmed and not is_unchanged:
                difference = "no method gets its stored estimates from them"
            elif not self.has_same_files:
                doubt = "A data file of the study is gone, or has changed since the run"
                warnings.warn(f"{doubt}, so the data of replicate {self.number} may differ.", stacklevel=4)
            elif not is_confirmed and (fits or not is_unchanged):
                doubt = f"No stored fit confirms that these are the data of replicate {self.number}"
                warnings.warn(f"{doubt}. They may differ, if the DGP or a file has changed.", stacklevel=4)
        if difference:
            raise InputError(
                f"The data of replicate {self.number} cannot be drawn as they were: {difference}. "
                "A data file, a script or a library that the study uses may have changed."
            )
        return replicate.data


def _seconds(fit: tuple[Unit, Row]) -> float:
    return fit[1].seconds


def _fits_as_stored(replicate: Replicate, unit: Unit, stored: Row) -> bool:
    """A fit without estimates or scores says nothing of its data."""
    now = replicate.attempt(unit.variant)()
    if stored.parameters:
        return not plainly_differs(stored, now)
    values = [[value for *_, value in row.scores] for row in (stored, now)]
    return bool(stored.scores) and same_data(*values)


def _difference_in_truth(replicate: Replicate, fits: list[tuple[Unit, Row]]) -> str | None:
    for unit, row in fits:
        truth = with_own_truths(
            replicate.data[1], replicate.spec.methods[unit.variant].own_truths, unit.method
        )
        for parameter, stored in zip(row.parameters, row.estimates[:, _TRUTH], strict=True):
            if (
                parameter in truth
                and np.isfinite(stored)
                and not np.allclose(truth[parameter], stored, 1e-7, 1e-14)
            ):
                return f"the true value of {parameter} is no longer {stored:g}"
    return None


# Choosing by typed levels


def _chosen_units(results: Results, typed_levels: Mapping[str, str]) -> list[UnitRecord]:
    units = results.provenance["units"]
    for name, typed in typed_levels.items():
        require_choice("factor", name, [*results.factors, "method", "replicate"])
        levels = _levels(units, name)
        level = typed
        if typed not in levels:
            level = next((known for known in levels if _is_same_level(known, typed)), typed)
        require_choice(name, level, levels)
        units = [unit for unit in units if _level(unit, name) == level]
    return units


def _require_one_cell(results: Results, units: list[UnitRecord]) -> None:
    """The units may differ in their method and its options, but must share their data."""
    options = results.provenance.get("options", ())
    for name in results.factors:
        levels = _levels(units, name)
        if name not in options and len(levels) > 1:
            raise InputError(f"Say which {name}: add {name}= and one of {', '.join(levels)}.")


def _levels(units: list[UnitRecord], name: str) -> list[str]:
    return list(dict.fromkeys(_level(unit, name) for unit in units))


def _level(unit: UnitRecord, name: str) -> str:
    return str(unit["method"] if name == "method" else unit["cell"][name])


def _is_same_level(level: str, typed: str) -> bool:
    """Whether two spellings are of one level, such as 1.0 and 1, or True and true."""
    try:
        return float(level) == float(typed)
    except ValueError:
        return level.casefold() == typed.casefold()
