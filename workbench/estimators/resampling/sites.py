"""Each site's summary as a JSON file, and their combination. docs/models/bootstrap.md gives the format."""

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
from workbench.estimators.resampling.refitters import NAMES
from workbench.estimators.resampling.result import ResamplingFit
from workbench.locations import write_atomically

FORMAT, FORMAT_VERSION = "workbench-blb-site", 1
_COUNTS = ("n_subjects", "n_obs", "n_dropped")
_DIGITS = 5  # of each deviation: far finer than the resampling noise

File = str | os.PathLike[str]


class _Site(NamedTuple):
    path: Path
    model: dict[str, Any]
    terms: tuple[Term, ...]
    counts: tuple[int, ...]
    converged: bool
    estimate: Floats
    deviations: Floats  # (subsets, resamples, k) each draw less the estimate


def describe_model(panel: Panel) -> dict[str, Any]:
    """What gives the parameters their meaning, besides their names. It must be the same at every site."""
    if (design := panel.design) is None:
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
    factors = ((each.label, memory.levels) for each, memory in design.memories.items())
    levels = {
        label: [str(level).removesuffix(".0") for level in found]
        for label, found in factors
        if found is not None
    }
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
    deviations = [
        [None if np.isnan(draw[0]) else [float(f"{value:.{_DIGITS}g}") for value in draw] for draw in subset]
        for subset in fit.draws - fit.estimate
    ]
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


def _read_site(path: Path) -> _Site:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["format"] != FORMAT:
            raise ValueError
        if (version := content["format_version"]) == FORMAT_VERSION:
            return _parsed(path, content)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, OverflowError):
        raise InputError(
            f"{path} is not a whole site's file. Have that site run blb with save_site."
        ) from None
    raise InputError(f"{path} has format version {version!r}, not {FORMAT_VERSION}. Upgrade the workbench.")


def _parsed(path: Path, content: dict[str, Any]) -> _Site:
    model = dict(content["model"])
    terms = tuple(Term(str(component), str(name)) for component, name in model["terms"])
    failed = [np.nan] * len(terms)
    estimate = np.array(content["estimate"], dtype=float)
    deviations = np.array(
        [[draw or failed for draw in subset] for subset in content["deviations"]], dtype=float
    )
    counts = tuple(int(content[name]) for name in _COUNTS)
    shaped = estimate.shape == deviations.shape[2:] == (len(terms),)
    if not (shaped and np.isfinite(estimate).all() and counts[0] > 0 and model["estimator"] in NAMES):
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
    listed = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not listed or not all(isinstance(each, str | os.PathLike) for each in listed):
        raise InputError("Give a list of the sites' files, such as ['north.json', 'south.json'].")
    sites = [_read_site(Path(each).expanduser()) for each in listed]
    for number, site in enumerate(sites):
        _require_same_model(sites[0], site)
        for earlier in sites[:number]:
            if earlier.counts == site.counts and np.allclose(
                earlier.estimate, site.estimate, rtol=1e-9, atol=0
            ):
                raise InputError(
                    f"{earlier.path} and {site.path} describe the same data. Give each site once."
                )

    totals = dict(zip(_COUNTS, map(sum, zip(*(site.counts for site in sites), strict=True)), strict=True))
    subsets = np.arange(max(len(site.deviations) for site in sites))
    resamples = min(site.deviations.shape[1] for site in sites)
    shares = [site.counts[0] / totals["n_subjects"] for site in sites]
    estimates = np.array([site.estimate for site in sites])
    estimate = np.average(estimates, axis=0, weights=shares)
    paired = [site.deviations[subsets % len(site.deviations), :resamples] for site in sites]
    unconverged = [
        f"The analysis in {site.path.name} did not converge." for site in sites if not site.converged
    ]
    where = f"{len(sites)} sites" if len(sites) > 1 else "one site"
    return ResamplingFit.of(
        estimate + np.average(paired, axis=0, weights=shares),
        sites[0].terms,
        not unconverged,
        unconverged + site_notes(sites[0].terms, [site.counts[0] for site in sites], estimates, paired),
        title=f"Bag of little bootstraps of {NAMES[sites[0].model['estimator']]}, over {where}",
        estimate=estimate,
        **totals,
    )


def _require_same_model(first: _Site, other: _Site) -> None:
    for key in {**first.model, **other.model}:
        ours, theirs = (
            [term.key for term in site.terms] if key == "terms" else site.model.get(key)
            for site in (first, other)
        )
        if ours != theirs:
            raise InputError(
                f"The models differ in their {key}: {first.path} has {ours!r}, but {other.path} has "
                f"{theirs!r}. Every site must use the same formula and options, and have the same factor "
                "levels."
            )
