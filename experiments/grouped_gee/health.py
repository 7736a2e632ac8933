"""The Health and Retirement Study analysis: Table 5 and Figure 1 of Ito and Sugasawa (2023)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from paper_tools.files import read_columns, require_valid
from scipy.special import ndtri

import workbench as wb

_CODES = {"gender": 2, "race": 3, "education": 5, "srhs": 5}  # each runs from 1 to this
_TERMS = ("Intercept", "male", "black", "other", "some_college", "college", "age", "age_squared")
_FORMULA = f"healthy ~ {' + '.join(_TERMS[1:])} + C(t)"
_MODEL: dict[str, Any] = {"family": "binomial", "correlation": "unstructured"}
_AGES = range(50, 76)
_REFERENCE_AGE = 60
_WAVES = 8


@wb.register_dgp
def health_cohort(rng: np.random.Generator, file: str | None = None, m: int = 7074) -> tuple[wb.Panel, dict]:
    """Self-rated health over eight waves, from a file coded as in the R package LMest.

    Without a file, `m` people are simulated.
    """
    raw = _look_alike(rng, m) if file is None else read_columns(file, ["id", "t", "age", *_CODES])
    for name, highest in _CODES.items():
        require_valid(raw[name], raw[name].isin(range(1, highest + 1)), f"Code it from 1 to {highest}.")
    columns = {
        "healthy": raw["srhs"] <= 2,
        "male": raw["gender"] == 1,
        "black": raw["race"] == 2,
        "other": raw["race"] == 3,
        "some_college": raw["education"] == 4,
        "college": raw["education"] == 5,
        "age_squared": pd.to_numeric(raw["age"], errors="coerce") ** 2,
    }
    known = raw[list(_CODES)].notna().all(axis=1)
    frame = raw.assign(**{name: column.astype(float).where(known) for name, column in columns.items()})
    return wb.make_panel(_FORMULA, frame, subject="id", time="t"), {}


def _look_alike(rng: np.random.Generator, m: int) -> pd.DataFrame:
    """People whose latent ill health has a level and a trend of their own."""
    person = np.repeat(np.arange(m), _WAVES)
    wave = np.tile(np.arange(_WAVES), m)
    shares = {"gender": (0.4, 0.6), "race": (0.8, 0.15, 0.05), "education": (0.2, 0.1, 0.3, 0.2, 0.2)}
    traits = {name: 1 + rng.choice(len(p), m, p=p)[person] for name, p in shares.items()}
    age = np.rint(rng.normal(55, 5.5, m)[person] + 2 * wave + rng.normal(0, 0.3, _WAVES * m))
    personal = rng.normal(0, 0.8, m)[person] + rng.normal(0, 0.1, m)[person] * (wave - 3.5)
    illness = 3.1 + 0.03 * (age - 60) - 0.2 * traits["education"] + 0.3 * (traits["race"] > 1) + personal
    srhs = np.rint(illness + rng.normal(0, 0.6, _WAVES * m)).clip(1, 5)
    return pd.DataFrame({"id": person + 1, "t": wave + 1, "age": age, "srhs": srhs, **traits})


@wb.register_method
def health_groups(panel: wb.Panel, seed: int, groups: int = 8, random_starts: int = 19) -> dict[str, Any]:
    """Grouped GEE with an unstructured correlation: the best of the k-means start and some random ones."""
    fit = wb.grouped_gee(panel, groups=groups, random_starts=random_starts, seed=seed, **_MODEL)
    found: dict[str, Any] = {"converged": fit.converged, "notes": fit.notes}
    group_of_row = np.repeat(fit.groups.to_numpy(), panel.counts)
    rows = pd.DataFrame({"y": panel.y, "wave": panel.time, "group": group_of_row})
    for group, members in rows.groupby("group"):
        found[f"group{group}.size"] = int((fit.groups == group).sum())
        found |= _effects_in_group(fit, f"group{group}")
        for wave, healthy in members.groupby("wave")["y"]:
            found[f"group{group}.healthy.{wave:g}"] = healthy.mean(), healthy.sem()
    for k, start in enumerate(fit.starts.to_dict("records"), 1):
        found |= {f"start{k}.{name}": float(value) for name, value in start.items() if name != "start"}
    return found


def _effects_in_group(fit: wb.Fit, prefix: str) -> dict[str, tuple[float, float]]:
    """A group's coefficients, and its change in log odds from the reference age to each age, with SEs."""
    keys = [term.key for term in fit.terms]
    places = {term: keys.index(f"{prefix}.{term}") for term in _TERMS}
    effects = {keys[k]: (fit.estimate[k], fit.se[k]) for k in places.values()}
    of_age = [places["age"], places["age_squared"]]
    beta = fit.estimate[of_age]
    covariance = fit.covariance[np.ix_(of_age, of_age)]
    for age in _AGES:
        change = np.array([age - _REFERENCE_AGE, age**2 - _REFERENCE_AGE**2])
        effects[f"{prefix}.effect.{age}"] = change @ beta, np.sqrt(change @ covariance @ change)
    return effects


@wb.register_method
def kmeans_start(panel: wb.Panel, seed: int, groups: int = 8) -> dict[str, Any]:
    """Grouped GEE with an unstructured correlation, from the paper's k-means start alone."""
    found = health_groups(panel, seed, groups, random_starts=0)
    return {name: value for name, value in found.items() if not name.startswith("start")}


@wb.register_method
def health_instability(panel: wb.Panel, seed: int, most_groups: int = 10, splits: int = 10) -> dict[str, Any]:
    """The instability of each number of groups, by cross-validation with averaging."""
    fit = wb.grouped_gee(panel, groups=range(2, most_groups + 1), splits=splits, seed=seed, **_MODEL)
    curve = fit.instability
    assert curve is not None  # there were several candidates
    return {f"instability.{row.groups}": (row.instability, row.se) for row in curve.itertuples()}


def _matching_estimates(results: wb.Results, method: str, pattern: str) -> pd.DataFrame:
    """The estimates and SEs of a method's parameters that match, with the pattern's groups as columns."""
    values = results.select("estimate", method=method).set_index("parameter")["value"]
    errors = results.select("model_se", method=method).set_index("parameter")["value"]
    parts = values.index.to_series().str.extract(f"^{pattern}$").dropna()
    return parts.assign(estimate=values.reindex(parts.index), se=errors.reindex(parts.index))


@wb.register_table(
    "Table 5: group sizes, and 1000 times the coefficients with their sandwich SEs, which take the groups as "
    "known. Wave effects are not shown."
)
def table5_coefficients(results: wb.Results) -> pd.DataFrame | None:
    rows = _matching_estimates(results, "kmeans_start", r"group(?P<group>\d+)\.(?P<term>\w+)")
    if rows.empty:
        return None
    rows = rows.assign(cell=list(map(_table5_cell, rows.to_dict("records"))), group=rows["group"].astype(int))
    table = rows.pivot(index="term", columns="group", values="cell")
    return table.loc[["size", *_TERMS]].add_prefix("group ").reset_index()


def _table5_cell(row: dict[Any, Any]) -> str:
    if row["term"] == "size":
        return f"{row['estimate']:.0f}"
    return f"{1000 * row['estimate']:.1f} ({1000 * row['se']:.1f})"


@wb.register_table("What the fit of Table 5, and the best of all the starts, reported.")
def table5_notes(results: wb.Results) -> pd.DataFrame | None:
    noted = results.fits.query("message != ''")
    return None if noted.empty else noted[["method", "message"]].rename(columns={"message": "notes"})


def _starts(results: wb.Results) -> pd.DataFrame:
    rows = _matching_estimates(results, "grouped", r"start(?P<start>\d+)\.(?P<figure>\w+)")
    return rows.astype({"start": int}).pivot(index="start", columns="figure", values="estimate")


@wb.register_table(
    "Each start's criterion (lower is better), and the adjusted Rand index of its groups with the best. "
    "The first start is k-means, as for Table 5, and the others are random."
)
def stability(results: wb.Results) -> pd.DataFrame | None:
    starts = _starts(results)
    if starts.empty:
        return None
    flags = {name: np.where(starts[name] > 0.5, "yes", "no") for name in ("converged", "kept")}
    table = pd.DataFrame(
        {
            "criterion": starts["criterion"].map("{:.5f}".format),
            "adjusted Rand": starts["agreement"].map("{:.2f}".format),
            "iterations": starts["iterations"].astype(int),
        }
    )
    return table.assign(**flags).rename(columns={"kept": "best"}).reset_index()


@wb.register_figure(
    f"Figure 1: each group's effect of age, from age {_REFERENCE_AGE} and with the wave held fixed (top), "
    "and its share of healthy people (bottom). Pointwise intervals take the groups as known."
)
def figure1_groups(results: wb.Results) -> Figure | None:
    rows = _matching_estimates(
        results, "kmeans_start", r"group(?P<group>\d+)\.(?P<curve>effect|healthy)\.(?P<x>[-.\d]+)"
    )
    if rows.empty:
        return None
    figure = Figure(figsize=(7.0, 3.6))
    z = ndtri(0.5 + results.config["level"] / 2)
    rows = rows.astype({"group": int, "x": float}).sort_values("x")
    top, bottom = figure.subplots(2, rows["group"].max(), sharex="row", sharey="row", squeeze=False)
    for (group, curve), part in rows.groupby(["group", "curve"]):
        axes = (top if curve == "effect" else bottom)[group - 1]
        axes.plot(part["x"], part["estimate"], "-" if curve == "effect" else ".-", color=wb.house_color(0))
        limits = part["estimate"] - z * part["se"], part["estimate"] + z * part["se"]
        axes.fill_between(part["x"], *limits, color=wb.house_color(0), alpha=0.2, linewidth=0)
    for group, (above, below) in enumerate(zip(top, bottom, strict=True), 1):
        above.axhline(0, color="0.6", linewidth=0.6, linestyle="--")
        above.set(title=f"Group {group}", xlabel="Age", xticks=[55, 70])
        below.set(xlabel="Wave", xticks=[2, 5, 8], ylim=(-0.04, 1.04))
    top[0].set_ylabel("Change in log odds")
    bottom[0].set_ylabel("Share in good health")
    return figure


@wb.register_figure(
    "Left: the instability of each number of groups, with its SE over the splits. The least is chosen, and "
    "in the paper that is at 8 groups. Right: how well each start fits, against how far its groups agree "
    "with the best."
)
def stability_of_groups(results: wb.Results) -> Figure | None:
    curve = _matching_estimates(results, "instability", r"instability\.(?P<groups>\d+)").astype(
        {"groups": int}
    )
    starts = _starts(results)
    if curve.empty or starts.empty:
        return None
    curve = curve.sort_values("groups")
    figure = Figure(figsize=(7.0, 2.9))
    left, right = figure.subplots(1, 2)
    left.errorbar(curve["groups"], curve["estimate"], curve["se"], marker="o", capsize=2)
    left.set(xlabel="Number of groups", ylabel="Share of pairs grouped differently", ylim=(0, None))
    left.set_title(f"Cross-validation chooses {curve.set_index('groups')['estimate'].idxmin()} groups")
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    kinds = {"Random start": starts.iloc[1:], "k-means start": starts.iloc[:1]}
    for k, (label, part) in enumerate(kinds.items()):
        right.plot(
            part["agreement"], part["criterion"], wb.house_marker(k), color=wb.house_color(k), label=label
        )
    right.set(xlabel="Adjusted Rand index with the best start", ylabel="Criterion (lower is better)")
    right.legend(frameon=True)
    return figure
