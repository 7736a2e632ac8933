"""`workbench merge`: put the work of several result folders into one. Nothing is fitted.

A folder is either a finished run on some cells, which `merge_block.py` puts in, or it holds parts of a run,
whose rows are gathered here and then summarised.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from workbench.errors import InputError
from workbench.locations import bundled
from workbench.study.planning.config import StudySource
from workbench.study.planning.plan import Plan, make_plan
from workbench.study.storage.folder import (
    PROVENANCE_FILE,
    is_finished,
    prepare_for_run,
    read_provenance,
    write_results,
)
from workbench.study.storage.outline import Outline, read_outline, read_parts, write_outline, write_part
from workbench.study.storage.provenance import Provenance, UnitRecord, start_of_run
from workbench.study.storage.results import Results, load_results
from workbench.study.storage.shards import read_shards, row_key, scoring_text, times_set_aside
from workbench.study.storage.study_copy import bring_code
from workbench.study.storage.transfer import bring_rows
from workbench.workflows.execute import path_to_study
from workbench.workflows.finish import finish_parts, require_same_data
from workbench.workflows.merge_block import (
    SHARED_KEYS,
    merged,
    replicates_of,
    require_intact,
    with_whole_counts,
)
from workbench.workflows.merged_cells import unit_name

_PART_KEYS = (*SHARED_KEYS, "sweep", "scenarios", "methods", "method", "replicates", "limits")


def require_mergeable(target: Path, sources: Sequence[Path]) -> None:
    """Refuse a name that is no result folder, before the target is made."""
    for folder in sources or [target]:
        read_provenance(folder)


def merge_folders(target: Path, sources: Sequence[Path]) -> Results:
    """Merge `sources` into `target`. With none, finish the parts that ran there. Call it under `locked`."""
    sources = [folder for folder in sources if not folder.samefile(target)]
    outlines = {folder: outline for folder in sources if (outline := _outline_of_parts(folder))}
    blocks = [load_results(folder) for folder in sources if folder not in outlines]
    own = _outline_of_parts(target)
    if own:
        outlines = {target: own} | outlines

    if outlines:
        _require_one_study(outlines)
        if own or _would_lose_nothing(target, *outlines.values()):
            _gather(target, outlines)
        else:  # these are parts of a block
            with TemporaryDirectory(prefix="parts-") as scratch:
                merged(load_results(target), _gather(Path(scratch), outlines))
    elif blocks and not (target / PROVENANCE_FILE).exists():
        _copy(blocks.pop(0), target)
    whole = load_results(target)
    for block in blocks:
        whole = merged(whole, block)
    return whole


def _outline_of_parts(folder: Path) -> Outline | None:
    """An unsplit run that broke off counts only if it has left no earlier results to go by."""
    outline = read_outline(folder)
    return outline if outline and (outline.n_parts or not is_finished(folder)) else None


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


def _would_lose_nothing(target: Path, outline: Outline, *_: Outline) -> bool:
    """Whether the study has each unit of the target's results, with the same code and no fewer replicates."""
    if not is_finished(target):
        return True
    planned = {(unit_name(unit["cell"], unit["method"]), unit["hash"]): unit for unit in outline.units}
    for unit in read_provenance(target)["units"]:
        same = planned.get((unit_name(unit["cell"], unit["method"]), unit.get("hash", "")))
        if same is None or same["replicates"] < unit["replicates"]:
            return False
    return True


def _gather(target: Path, outlines: Mapping[Path, Outline]) -> Results:
    """Bring the parts' rows and records into `target`, and finish the study there."""
    outline = next(iter(outlines.values()))
    config = outline.config
    parts = [part for folder, own in outlines.items() for part in read_parts(folder, own)]
    require_same_data(parts)
    prepare_for_run(target, start_of_run(config["seed"]), has_data_file=config["data"] is not None)
    tables = [read_shards(folder, own.counts) for folder, own in outlines.items() if folder != target]
    if tables:
        bring_rows(target, tables, config["time_limit"])
        for folder in outlines:
            bring_code(outline.provenance.get("code"), folder, target)

    study = _find_study(target, {folder: own.provenance for folder, own in outlines.items()}, config["code"])
    provenance = outline.provenance.copy()
    provenance["study_folder"] = path_to_study(study, target)
    provenance["units"] = _units_with_keys_of(target, outline)
    outline = replace(outline, provenance=provenance, config=config | {"out": str(target)})
    write_outline(target, outline)
    for part in parts:
        write_part(target, {**part, "study": outline.identity})
    plan, cautions = _plan_again(outline, study)
    return finish_parts(outline, target, plan, cautions)


def _units_with_keys_of(target: Path, outline: Outline) -> list[UnitRecord]:
    times = times_set_aside(target)
    scoring = scoring_text(outline.provenance["measure_hashes"])
    units = []
    for unit in outline.units:
        fit_key = f"{unit['hash']}-{times[unit['hash']]}"
        units.append(unit.copy())
        units[-1]["key"] = row_key(fit_key, outline.config["time_limit"], scoring)
    return units


def _find_study(target: Path, records: Mapping[Path, Provenance], code: Sequence[str]) -> Path:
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


def _copy(block: Results, target: Path) -> None:
    """Begin a new folder with the results of a finished run."""
    require_intact(block)
    rows = replicates_of(block)
    prepare_for_run(target, start_of_run(block.config["seed"]), has_data_file=True)
    keys = bring_rows(target, [rows], block.config["time_limit"])
    bring_code(block.provenance.get("code"), block.folder, target)
    study = _find_study(target, {block.folder: block.provenance}, block.config["code"])
    provenance = block.provenance.copy()
    provenance["study_folder"] = path_to_study(study, target)
    provenance["units"] = [
        {**unit, "key": keys.get(unit["key"], unit["key"])} for unit in provenance["units"]
    ]
    write_results(
        target,
        summary=block.summary,
        comparison=with_whole_counts(block.comparison),
        config=block.config | {"out": str(target)},
        provenance=provenance,
    )
