"""Gather the parts of one run into one result folder, and summarise them there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from workbench.errors import InputError
from workbench.locations import bundled
from workbench.study.planning.config import StudySource
from workbench.study.planning.plan import Plan, make_plan
from workbench.study.storage.folder import is_finished, prepare_for_run, read_config, read_provenance
from workbench.study.storage.outline import Outline, read_outline, read_parts, write_outline, write_part
from workbench.study.storage.provenance import MergedUnit, Provenance, UnitRecord, start_of_run
from workbench.study.storage.results import Results
from workbench.study.storage.shards import read_shards, row_key, scoring_text, times_set_aside
from workbench.study.storage.study_copy import bring_code
from workbench.study.storage.transfer import bring_rows
from workbench.workflows.execute import path_to_study
from workbench.workflows.finish import finish_parts, require_same_data
from workbench.workflows.merge_block import SHARED_KEYS
from workbench.workflows.merged_cells import by_name, marking
from workbench.workflows.revise import with_default_keys

_PART_KEYS = (*SHARED_KEYS, "sweep", "scenarios", "methods", "method", "replicates", "limits")


def outline_of_parts(folder: Path) -> Outline | None:
    """An unsplit run that broke off counts only if it has left no earlier results to go by."""
    outline = read_outline(folder)
    return outline if outline and (outline.n_parts or not is_finished(folder)) else None


def covers_results(outline: Outline, folder: Path) -> bool:
    """Whether a study has all of a folder's results, with the same code and no fewer replicates."""
    if not is_finished(folder):
        return True
    config = with_default_keys(read_config(folder))
    if any(config[key] != outline.config[key] for key in SHARED_KEYS):
        return False
    planned = by_name(outline.units)
    for name, unit in by_name(read_provenance(folder)["units"]).items():
        same = planned.get(name)
        if same is None or same["hash"] != unit.get("hash") or same["replicates"] < unit["replicates"]:
            return False
    return True


def gathered(target: Path, outlines: Mapping[Path, Outline]) -> Results:
    """Bring the parts' rows and records into `target`, and finish the study there."""
    _require_one_study(outlines)
    outline = next(iter(outlines.values()))
    config = outline.config
    parts = [part for folder, own in outlines.items() for part in read_parts(folder, own)]
    require_same_data(parts)
    prepare_for_run(target, start_of_run(config["seed"]), has_data_file=config["data"] is not None)
    tables = [read_shards(folder, own.counts) for folder, own in outlines.items() if folder != target]
    if tables:
        bring_rows(target, tables, config["time_limit"], keep_equal=True)
        for folder in outlines:
            bring_code(outline.provenance.get("code"), folder, target)

    study = find_study(target, {folder: own.provenance for folder, own in outlines.items()}, config["code"])
    provenance = outline.provenance.copy()
    provenance["study_folder"] = path_to_study(study, target)
    provenance["units"] = _units_with_keys_of(target, outline)
    if target not in outlines and is_finished(target):
        provenance["merged"] = _marking_additions(target, outline)
    outline = replace(outline, provenance=provenance, config=config | {"out": str(target)})
    write_outline(target, outline)
    for part in parts:
        write_part(target, {**part, "study": outline.identity})
    plan, cautions = _plan_again(outline, study)
    return finish_parts(outline, target, plan, cautions)


def _require_one_study(outlines: Mapping[Path, Outline]) -> None:
    (first_folder, first), *others = outlines.items()
    for folder, other in others:
        for key in _PART_KEYS:
            if first.config[key] != other.config[key]:
                raise InputError(
                    f"These are not parts of one study: {key} is {first.config[key]!r} in {first_folder}, "
                    f"but {other.config[key]!r} in {folder}."
                )
        if _hashes(first.provenance) != _hashes(other.provenance):
            raise InputError(
                f"{folder} was run with other settings, code, package versions or another data file than "
                f"{first_folder}, so their replicates cannot be pooled. Make those equal, and run it again."
            )


def _hashes(provenance: Provenance) -> tuple[object, ...]:
    return [(unit["hash"], unit["replicates"]) for unit in provenance["units"]], provenance["measure_hashes"]


def _marking_additions(target: Path, outline: Outline) -> list[MergedUnit]:
    """The target's merged units, with those that these parts add to its results or extend."""
    earlier = read_provenance(target)
    had = by_name(earlier["units"])
    added = [
        unit
        for name, unit in by_name(outline.units).items()
        if name not in had or had[name]["replicates"] < unit["replicates"]
    ]
    return marking(earlier, added, read_config(target)["replicates"])


def _units_with_keys_of(target: Path, outline: Outline) -> list[UnitRecord]:
    times = times_set_aside(target)
    scoring = scoring_text(outline.provenance["measure_hashes"])
    units = []
    for unit in outline.units:
        fit_key = f"{unit['hash']}-{times[unit['hash']]}"
        units.append(unit.copy())
        units[-1]["key"] = row_key(fit_key, outline.config["time_limit"], scoring)
    return units


def find_study(target: Path, records: Mapping[Path, Provenance], code: Sequence[str]) -> Path:
    """Where the study's code is. A folder may have come from another machine, and lie elsewhere here."""
    candidates = []
    for folder, provenance in records.items():
        relative = provenance["study_folder"]
        if relative is None:
            return bundled("experiments")
        candidates += [(folder / relative).resolve(), (target / relative).resolve()]
    candidates.append(Path.cwd())
    has_code = (study for study in candidates if all((study / file).exists() for file in code))
    return next(has_code, candidates[0])


def _plan_again(outline: Outline, study: Path) -> tuple[Plan | None, list[str]]:
    """The plan, if the study's code is here. If not, a caution for what cannot be done without it."""
    original, *at_scales = outline.versions
    source = StudySource(outline.config, study, original, layers_of_scales=[[each] for each in at_scales])
    try:
        return make_plan(source), []
    except InputError as error:
        if not outline.config["published"]:
            return None, []
        return None, [
            f"Nothing is compared with the published values, as that needs the study's code. {error}"
        ]
