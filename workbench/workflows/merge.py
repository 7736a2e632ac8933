"""`workbench merge`: put the work of several result folders into one. Nothing is fitted.

A folder holds either parts of a run, which `gather_parts.py` summarises, or a *block*: a finished run on some
cells, which `merge_block.py` combines with the whole.
"""

from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from workbench.console import say
from workbench.errors import InputError
from workbench.study.analysis.comparison import EVENT_COLUMNS
from workbench.study.storage.folder import (
    COMPARISON_FILE,
    SUMMARY_FILE,
    is_finished,
    prepare_for_run,
    read_provenance,
    write_results,
)
from workbench.study.storage.provenance import start_of_run
from workbench.study.storage.results import Results, load_results
from workbench.study.storage.shards import read_shards, rows_to_summarise, shard_paths
from workbench.study.storage.study_copy import bring_code, merged_code
from workbench.study.storage.transfer import bring_rows
from workbench.workflows.execute import path_to_study
from workbench.workflows.finish import Unfinished
from workbench.workflows.gather_parts import covers_results, find_study, gathered, outline_of_parts
from workbench.workflows.merge_block import combined, with_factors
from workbench.workflows.merged_cells import by_name


def require_mergeable(target: Path, sources: Sequence[Path]) -> None:
    """Refuse a name that is no result folder, before the target is made."""
    for folder in sources or [target]:
        read_provenance(folder)


def merge_folders(target: Path, sources: Sequence[Path]) -> Results:
    """Merge `sources` into `target`. With none, finish the parts that ran there. Call it under `locked`."""
    sources = [folder for folder in sources if not folder.samefile(target)]
    outlines = {folder: outline for folder in [target, *sources] if (outline := outline_of_parts(folder))}
    blocks = [load_results(folder) for folder in sources if folder not in outlines]
    if not outlines and not blocks:
        results = load_results(target)
        say(f"No parts wait in {target}. Its results are of the run of {results.provenance['started']}.")
        return results
    if not outlines:
        return _merge_blocks(target, blocks)
    if target in outlines or covers_results(next(iter(outlines.values())), target):
        results = gathered(target, outlines)
        return _merge_blocks(target, blocks) if blocks else results
    with TemporaryDirectory(prefix="parts-") as scratch:  # these are the parts of a block
        try:
            block = gathered(Path(scratch), outlines)
        except Unfinished as error:
            raise InputError(
                f"These folders lack {error.missing}, so nothing was merged. They would replace results in "
                f"{target}, so give all the parts at once."
            ) from None
        return _merge_blocks(target, [block, *blocks])


def _merge_blocks(target: Path, blocks: list[Results]) -> Results:
    """A new target begins as the first block. If any block is refused, nothing is written."""
    is_new = not is_finished(target)
    runs = blocks if is_new else [load_results(target), *blocks]
    for run in runs:
        _require_intact(run)
    whole = reduce(combined, runs)
    tables = [_replicates_of(block) for block in blocks]

    config = whole.config
    provenance = whole.provenance.copy()
    if is_new:
        prepare_for_run(target, start_of_run(config["seed"]), has_data_file=True)
        study = find_study(target, {block.folder: block.provenance for block in blocks}, config["code"])
        provenance["study_folder"] = path_to_study(study, target)
        config = config | {"out": str(target)}
    for block in blocks:
        code = block.provenance.get("code")
        bring_code(code, block.folder, target)
        if code and "code" in provenance:
            provenance["code"] = merged_code(provenance["code"], code, target)
    units = by_name(provenance["units"])
    for block, table in zip(blocks, tables, strict=True):
        keys = bring_rows(target, [table], config["time_limit"])
        for name, unit in by_name(with_factors(block, whole.factors).provenance["units"]).items():
            units[name] = {**units[name], "key": keys.get(unit["key"], unit["key"])}
    provenance["units"] = list(units.values())
    counts = {name: "Int64" for name in EVENT_COLUMNS if name in whole.comparison}
    comparison = whole.comparison.astype(counts)
    write_results(target, summary=whole.summary, comparison=comparison, config=config, provenance=provenance)
    return load_results(target)


def _require_intact(results: Results) -> None:
    """Refuse a folder whose tables were cut short, as by a copy that broke off."""
    if results.provenance.get("imported"):
        raise InputError("Imported results cannot be merged. Import all the estimates together.")
    for name, table in ((SUMMARY_FILE, results.summary), (COMPARISON_FILE, results.comparison)):
        path = results.folder / name
        n_written = results.provenance.get("rows", {}).get(name, len(table))
        if n_written != len(table) or not path.read_bytes().endswith(b"\n"):
            raise InputError(f"{path} is cut short, or was edited. Copy it again, or run its study again.")


def _replicates_of(block: Results) -> pa.Table:
    """The rows behind a folder's summary: all of them, or none if it holds only the summary."""
    counts = {unit["key"]: unit["replicates"] for unit in block.provenance["units"]}
    table = read_shards(block.folder, counts)
    is_wanted = np.zeros(len(table), bool)
    is_wanted[rows_to_summarise(table, counts)] = True
    if shard_paths(block.folder) and is_wanted.sum() < sum(counts.values()):
        raise InputError(
            f"{block.folder} has the rows of only {is_wanted.sum():,} of its {sum(counts.values()):,} fits. "
            "Copy it again. Or, to merge its summary alone, move its folder `replicates` away."
        )
    return table.filter(is_wanted)
