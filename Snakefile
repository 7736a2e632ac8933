"""Regenerate every experiment, and the index of all results.

    snakemake --cores 2 --config scale=paper

Further settings: `out=FOLDER` (default: results), and `<experiment>=FILE` to give a case study its data.
Results that came from a data file are only redrawn, unless a file is given again.
"""

import hashlib
import json
import sys

from workbench.report.index import index_paths
from workbench.study.planning.config import group, load_source
from workbench.study.planning.plan import make_plan
from workbench.study.storage.folder import data_behind

SCALE = config.get("scale", "quick")
OUT = Path(config.get("out", "results"))
EXPERIMENTS = list(group("experiment"))
WORKBENCH = [sys.executable, "-m", "workbench"]


def identity(plan):
    """Changes with the study's config, or with any code that its numbers depend on."""
    return hashlib.sha256(json.dumps([plan.config, [unit.key for unit in plan.units]]).encode()).hexdigest()


def layouts(source):
    """The files that can change a study's tables and figures, though not its numbers."""
    own = [source.folder / name for name in [*source.config["code"], source.config["published"]] if name]
    shared = [Path("workbench/report"), Path("workbench/display"), Path("experiments/paper_tools")]
    return own + [path for folder in shared for path in folder.glob("*.py")]


rule index:
    input:
        [OUT / name / SCALE / "report.html" for name in EXPERIMENTS],
        "experiments/papers.yaml",
    output:
        index_paths(OUT, SCALE),
    shell:
        "{WORKBENCH:q} index {OUT:q} --scale {SCALE:q}"


for name in EXPERIMENTS:
    folder = OUT / name / SCALE
    overrides = [f"scale={SCALE}", f"out={folder}"]
    overrides += [f"data={config[name]}"] if name in config else []
    source = load_source(name, overrides)
    kept = name not in config and data_behind(folder)
    if kept:
        logger.warning(f"Keeping the results of {name}, which came from {kept}. To refit, give {name}=FILE.")

    # Snakemake deletes a rule's outputs before it runs and if it fails, so the replicates are not among them.
    rule:
        name:
            name
        input:
            layouts(source),
        output:
            folder / "report.html",
        params:
            arguments=["report", str(folder)] if kept else ["run", name, *overrides],
            jobs=lambda wildcards, threads, kept=kept: "" if kept else f"jobs={threads}",
            identity=identity(make_plan(source)),
        # A smoke run is mostly start-up, and a study that sets `jobs` does so to bound its memory.
        threads: 1 if SCALE == "smoke" else source.config["jobs"] or workflow.cores
        shell:
            "{WORKBENCH:q} {params.arguments:q} {params.jobs}"
