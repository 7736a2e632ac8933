"""The Health and Retirement Study analysis: Table 5 and Figure 1 of Ito and Sugasawa (2023)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

import workbench as wb
from workbench.data.formulas.columns import select
from workbench.data.panel import Panel
from workbench.display.style import COLORS, MARKERS
from workbench.study.storage.results import Results

_CODES = {"gender": 2, "race": 3, "education": 5, "srhs": 5}  # each runs from 1 to this
_TERMS = ("Intercept", "male", "black", "other", "some_college", "college", "age", "age_squared")
_FORMULA = f"healthy ~ {' + '.join(_TERMS[1:])} + C(t)"
_MODEL: dict[str, Any] = {"family": "binomial", "correlation": "unstructured"}
_AGES, _REFERENCE_AGE = range(50, 76), 60


@wb.register_dgp
def health_cohort(rng: np.random.Generator, file: str | None = None, m: int = 7074) -> tuple[Panel, dict]:
    """Self-rated health over eight waves, from a file coded as in the R package LMest.

    Without a file, `m` people are simulated.
    """
    raw = _look_alike(rng, m) if file is None else pd.DataFrame(select(file, ["id", "t", "age", *_CODES]))
    for name, highest in _CODES.items():
        if not (valid := raw[name].isin(range(1, highest + 1)) | raw[name].isna()).all():
            row = int(valid.argmin())
            raise wb.InputError(
                f"{name} is {raw[name].iloc[row]} in row {row + 1}. Code it from 1 to {highest}."
            )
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
    person, wave = np.repeat(np.arange(m), 8), np.tile(np.arange(8), m)
    shares = {"gender": (0.4, 0.6), "race": (0.8, 0.15, 0.05), "education": (0.2, 0.1, 0.3, 0.2, 0.2)}
    traits = {name: 1 + rng.choice(len(p), m, p=p)[person] for name, p in shares.items()}
    age = np.rint(rng.normal(55, 5.5, m)[person] + 2 * wave + rng.normal(0, 0.3, 8 * m))
    own = rng.normal(0, 0.8, m)[person] + rng.normal(0, 0.1, m)[person] * (wave - 3.5)
    illness = 3.1 + 0.03 * (age - 60) - 0.2 * traits["education"] + 0.3 * (traits["race"] > 1) + own
    srhs = np.rint(illness + rng.normal(0, 0.6, 8 * m)).clip(1, 5)
    return pd.DataFrame({"id": person + 1, "t": wave + 1, "age": age, "srhs": srhs, **traits})


@wb.register_method
def health_groups(panel: Panel, seed: int, groups: int = 8, random_starts: int = 19) -> dict[str, Any]:
    """Grouped GEE with an unstructured correlation: the best of the k-means start and some random ones."""
    fit = wb.grouped_gee(panel, groups=groups, random_starts=random_starts, seed=seed, **_MODEL)
    keys = [term.key for term in fit.terms]
    found: dict[str, Any] = {"converged": fit.converged, "notes": fit.notes}
    rows = pd.DataFrame(
        {"y": panel.y, "wave": panel.time, "group": np.repeat(fit.groups.to_numpy(), panel.counts)}
    )
    for g, own in rows.groupby("group"):
        found[f"group{g}.size"] = int((fit.groups == g).sum())
        places = [keys.index(f"group{g}.{term}") for term in _TERMS]
        found |= {keys[k]: (fit.estimate[k], fit.se[k]) for k in places}
        beta, covariance = fit.estimate[places[-2:]], fit.covariance[np.ix_(places[-2:], places[-2:])]
        for age in _AGES:
            change = np.array([age - _REFERENCE_AGE, age**2 - _REFERENCE_AGE**2])
            found[f"group{g}.effect.{age}"] = change @ beta, np.sqrt(change @ covariance @ change)
        for wave, healthy in own.groupby("wave")["y"]:
            found[f"group{g}.healthy.{wave:g}"] = healthy.mean(), healthy.sem()
    for k, start in enumerate(fit.starts.to_dict("records"), 1):
        found |= {f"start{k}.{name}": float(value) for name, value in start.items() if name != "start"}
    return found


@wb.register_method
def kmeans_start(panel: Panel, seed: int, groups: int = 8) -> dict[str, Any]:
    """Grouped GEE with an unstructured correlation, from the paper's k-means start alone."""
    found = health_groups(panel, seed, groups, random_starts=0)
    return {name: value for name, value in found.items() if not name.startswith("start")}


@wb.register_method
def health_instability(panel: Panel, seed: int, most_groups: int = 10, splits: int = 10) -> dict[str, Any]:
    """The instability of each number of groups, by cross-validation with averaging."""
    curve = wb.grouped_gee(
        panel, groups=range(2, most_groups + 1), splits=splits, seed=seed, **_MODEL
    ).instability
    assert curve is not None  # there were several candidates
    return {f"instability.{row.groups}": (row.instability, row.se) for row in curve.itertuples()}


def _parts(results: Results, method: str, pattern: str) -> pd.DataFrame:
    """A method's parameters that match, with the pattern's named groups as columns."""
    values, errors = (
        results.select(measure, method=method).set_index("parameter")["value"]
        for measure in ("estimate", "model_se")
    )
    parts = values.index.to_series().str.extract(f"^{pattern}$").dropna()
    return parts.assign(estimate=values.reindex(parts.index), se=errors.reindex(parts.index))


@wb.register_table(
    "Table 5: group sizes, and 1000 times the coefficients with their sandwich SEs, which take the groups as "
    "known. Wave effects are not shown."
)
def table5_coefficients(results: Results) -> pd.DataFrame | None:
    rows = _parts(results, "kmeans_start", r"group(?P<group>\d+)\.(?P<term>\w+)")
    cells = [
        f"{row['estimate']:.0f}"
        if row["term"] == "size"
        else f"{1000 * row['estimate']:.1f} ({1000 * row['se']:.1f})"
        for row in rows.to_dict("records")
    ]
    table = rows.assign(cell=cells, group=rows["group"].astype(int)).pivot(
        index="term", columns="group", values="cell"
    )
    return None if rows.empty else table.loc[["size", *_TERMS]].add_prefix("group ").reset_index()


@wb.register_table("What the fit of Table 5, and the best of all the starts, reported.")
def table5_notes(results: Results) -> pd.DataFrame | None:
    noted = results.fits.query("message != ''")
    return None if noted.empty else noted[["method", "message"]].rename(columns={"message": "notes"})


def _starts(results: Results) -> pd.DataFrame:
    rows = _parts(results, "grouped", r"start(?P<start>\d+)\.(?P<figure>\w+)")
    return rows.astype({"start": int}).pivot(index="start", columns="figure", values="estimate")


@wb.register_table(
    "Each start's criterion (lower is better), and the adjusted Rand index of its groups with the best. "
    "The first start is k-means, as for Table 5, and the others are random."
)
def stability(results: Results) -> pd.DataFrame | None:
    if (starts := _starts(results)).empty:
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
def figure1_groups(results: Results) -> Figure | None:
    rows = _parts(results, "kmeans_start", r"group(?P<group>\d+)\.(?P<curve>effect|healthy)\.(?P<x>[-.\d]+)")
    if rows.empty:
        return None
    figure, z = Figure(figsize=(7.0, 3.6)), ndtri(0.5 + results.config["level"] / 2)
    rows = rows.astype({"group": int, "x": float}).sort_values("x")
    top, bottom = figure.subplots(2, rows["group"].max(), sharex="row", sharey="row", squeeze=False)
    for (group, curve), own in rows.groupby(["group", "curve"]):
        axes = (top if curve == "effect" else bottom)[group - 1]
        axes.plot(own["x"], own["estimate"], "-" if curve == "effect" else ".-", color=COLORS[0])
        limits = own["estimate"] - z * own["se"], own["estimate"] + z * own["se"]
        axes.fill_between(own["x"], *limits, color=COLORS[0], alpha=0.2, linewidth=0)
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
def stability_of_groups(results: Results) -> Figure | None:
    curve = _parts(results, "instability", r"instability\.(?P<groups>\d+)").astype({"groups": int})
    starts = _starts(results)
    if curve.empty or starts.empty:
        return None
    figure, curve = Figure(figsize=(7.0, 2.9)), curve.sort_values("groups")
    left, right = figure.subplots(1, 2)
    left.errorbar(curve["groups"], curve["estimate"], curve["se"], marker="o", capsize=2)
    left.set(xlabel="Number of groups", ylabel="Share of pairs grouped differently", ylim=(0, None))
    left.set_title(f"Cross-validation chooses {curve.set_index('groups')['estimate'].idxmin()} groups")
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    for own, label, k in ((starts.iloc[1:], "Random start", 0), (starts.iloc[:1], "k-means start", 1)):
        right.plot(own["agreement"], own["criterion"], MARKERS[k], color=COLORS[k], label=label)
    right.set(xlabel="Adjusted Rand index with the best start", ylabel="Criterion (lower is better)")
    right.legend(frameon=True)
    return figure
