"""One analysis of sites that cannot share their data: the file that each writes, and their combination.

A site's JSON file holds its estimate and its resampled deviations, and nothing about any one subject.
docs/models/bootstrap.md gives the format.
"""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError
from workbench.estimators.resampling.notes import site_notes
from workbench.estimators.resampling.refitters import ESTIMATOR_NAMES
from workbench.estimators.resampling.result import ResamplingFit
from workbench.locations import write_atomically

FORMAT = "workbench-blb-site"
FORMAT_VERSION = 1
_COUNTS = ("n_subjects", "n_obs", "n_dropped")
_DIGITS = 5  # of each deviation: far finer than the resampling noise

File = str | os.PathLike[str]


class _Site(NamedTuple):
    """The content of one site's file."""

    path: Path
    model: dict[str, Any]
    terms: tuple[Term, ...]
    counts: dict[str, int]  # by the names in _COUNTS
    converged: bool
    estimate: Floats
    deviations: Floats  # (subsets, resamples, k) each draw less the estimate


def describe_model(panel: Panel) -> dict[str, Any]:
    """What gives the parameters their meaning, besides their names. It must be the same at every site."""
    design = panel.design
    if design is None:
        return {"response": "y", "levels": {}}
    if design.learnt_from_rows:
        raise InputError(
            f"{design.learnt_from_rows[0]} depends on this site's rows, so its coefficient would mean "
            "something else at each site. Write the constants that the sites agreed on, as in "
            "I((age - 50) / 10)."
        )
    if design.first_day is not None:
        raise InputError(
            "Dates count days from this site's earliest, so the intercept would mean something else at each "
            "site. Give a column of days since a date that the sites agreed on."
        )
    levels = {}
    for factor, memory in design.memories.items():
        if memory.levels is not None:  # one site may have read 2.0 where another read 2
            levels[factor.label] = [str(level).removesuffix(".0") for level in memory.levels]
    return {"response": design.model.response.label, "levels": levels}


def require_writable(file: File) -> None:
    """Refuse, before the work is done, a path that cannot be written or that holds something else."""
    path = Path(file).expanduser()
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder is missing or read-only. Give save_site another.")
    if path.exists():
        try:
            _read_site(path)
        except InputError:
            raise InputError(
                f"{path} exists and is not a site's file. Give save_site another name."
            ) from None


def write_site(file: File, fit: ResamplingFit, model: dict[str, Any]) -> None:
    """`model` has all that must be the same at every site, except the terms."""
    deviations = [[_rounded(draw) for draw in subset] for subset in fit.draws - fit.estimate]
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": {**model, "terms": [[term.component, term.name] for term in fit.terms]},
        **{name: int(getattr(fit, name)) for name in _COUNTS},
        "converged": fit.converged,
        "estimate": fit.estimate.tolist(),
        "deviations": deviations,
    }
    write_atomically(Path(file).expanduser(), json.dumps(content, separators=(",", ":")) + "\n")


def _rounded(deviation: Floats) -> list[float] | None:
    """One resample as it is stored: None if it failed."""
    if np.isnan(deviation[0]):
        return None
    return [float(f"{value:.{_DIGITS}g}") for value in deviation]


def _read_site(path: Path) -> _Site:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["format"] != FORMAT:
            raise ValueError
        version = content["format_version"]
        if version == FORMAT_VERSION:
            return _parse_site(path, content)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, OverflowError):
        raise InputError(
            f"{path} is not a whole site's file. Have that site run blb with save_site."
        ) from None
    raise InputError(f"{path} has format version {version!r}, not {FORMAT_VERSION}. Upgrade the workbench.")


def _parse_site(path: Path, content: dict[str, Any]) -> _Site:
    """Damaged content raises one of the errors that `_read_site` catches."""
    model = dict(content["model"])
    terms = tuple(Term(str(component), str(name)) for component, name in model["terms"])
    failed = [np.nan] * len(terms)
    estimate = np.array(content["estimate"], dtype=float)
    deviations = np.array(
        [[draw or failed for draw in subset] for subset in content["deviations"]], dtype=float
    )
    counts = {name: int(content[name]) for name in _COUNTS}
    is_whole = (
        estimate.shape == deviations.shape[2:] == (len(terms),)
        and np.isfinite(estimate).all()
        and counts["n_subjects"] > 0
        and model["estimator"] in ESTIMATOR_NAMES
    )
    if not is_whole:
        raise ValueError
    return _Site(path, model, terms, counts, bool(content["converged"]), estimate, deviations)


def combine_sites(files: Iterable[File]) -> ResamplingFit:
    """One analysis from the files that `blb(..., save_site=...)` wrote at each site.

    The estimate is the mean of the sites' estimates, weighted by their subjects. The sites are
    independent, so the same mean of their resampled deviations is a resampled deviation of it.

    Parameters
    ----------
    files
        The path of each site's file.

    Returns
    -------
    ResamplingFit
        Estimates and intervals for these sites together. A note names the terms in which they differ.

    Examples
    --------
    >>> import workbench as wb
    >>> for seed, file in enumerate(["north.json", "south.json"]):
    ...     panel, truth = wb.simulate("lmm_normal", seed=seed, m=2000, p=2)
    ...     fit = wb.blb(panel, subsets=4, resamples=50, save_site=file)
    >>> fit = wb.combine_sites(["north.json", "south.json"])
    >>> fit.n_subjects, round(float(fit.params["x2"]), 1)
    (4000, 1.0)
    """
    sites = _read_sites(files)
    terms = sites[0].terms
    totals = {name: sum(site.counts[name] for site in sites) for name in _COUNTS}
    sizes = [site.counts["n_subjects"] for site in sites]
    proportions = [size / totals["n_subjects"] for size in sizes]
    estimates = np.array([site.estimate for site in sites])
    estimate = np.average(estimates, axis=0, weights=proportions)
    deviations = _aligned_deviations(sites)
    draws = estimate + np.average(deviations, axis=0, weights=proportions)

    failures = [f"The analysis in {site.path.name} did not converge." for site in sites if not site.converged]
    where = f"{len(sites)} sites" if len(sites) > 1 else "one site"
    return ResamplingFit.of(
        draws,
        terms,
        converged=not failures,
        notes=failures + site_notes(terms, sizes, estimates, deviations),
        title=f"Bag of little bootstraps of {ESTIMATOR_NAMES[sites[0].model['estimator']]}, over {where}",
        estimate=estimate,
        **totals,
    )


def _read_sites(files: Iterable[File]) -> list[_Site]:
    """The sites, once they are seen to have the same model and different data."""
    listed = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not listed or not all(isinstance(file, str | os.PathLike) for file in listed):
        raise InputError("Give a list of the sites' files, such as ['north.json', 'south.json'].")
    sites = [_read_site(Path(file).expanduser()) for file in listed]
    for number, site in enumerate(sites):
        _require_same_model(sites[0], site)
        for earlier in sites[:number]:
            _require_different_data(earlier, site)
    return sites


def _aligned_deviations(sites: list[_Site]) -> list[Floats]:
    """Each site's deviations in one shape. Too few subsets are repeated, and spare resamples are cut."""
    subsets = np.arange(max(len(site.deviations) for site in sites))
    n_resamples = min(site.deviations.shape[1] for site in sites)
    return [site.deviations[subsets % len(site.deviations), :n_resamples] for site in sites]


def _require_different_data(first: _Site, other: _Site) -> None:
    if first.counts == other.counts and np.allclose(first.estimate, other.estimate, rtol=1e-9, atol=0):
        raise InputError(f"{first.path} and {other.path} describe the same data. Give each site once.")


def _require_same_model(first: _Site, other: _Site) -> None:
    def setting(site: _Site, key: str) -> Any:
        return [term.key for term in site.terms] if key == "terms" else site.model.get(key)

    for key in {**first.model, **other.model}:
        ours, theirs = setting(first, key), setting(other, key)
        if ours != theirs:
            raise InputError(
                f"The models differ in their {key}: {first.path} has {ours!r}, but {other.path} has "
                f"{theirs!r}. Every site must use the same formula and options, and have the same factor "
                "levels."
            )
