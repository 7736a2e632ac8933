"""Figure 2 of Asar et al. (2020): one driving noise under two operators."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from ngme.storing import restored, stored

import workbench as wb

_STEP = 0.02  # of the grid of times
_SPAN = 30
_TITLES = {
    "one_sided": r"(a) One-sided: $\kappa + \partial/\partial t$",
    "symmetric": r"(b) Symmetric: $(\kappa^2 - \partial^2/\partial t^2)^{1/2}$",
}


@wb.register_dgp
def nig_shocks(rng: np.random.Generator, nu: float = 0.5) -> tuple[np.ndarray, dict]:
    """The increments of a symmetric NIG process with unit variance, on an even grid."""
    variances = rng.wald(_STEP, nu * _STEP**2, round(_SPAN / _STEP))
    return rng.normal(0, np.sqrt(variances)), {}


def paths(shocks: np.ndarray, kappa: float) -> pd.DataFrame:
    """Both solutions on a circle, which has no boundary.

    On the grid the one-sided operator is an AR(1) filter. The symmetric one has that filter's gain and no
    phase, so the two paths have exactly the same spectrum.
    """
    gain = 1 / (1 - np.exp(-kappa * _STEP - 2j * np.pi * np.fft.rfftfreq(len(shocks))))
    spectrum = np.fft.rfft(shocks)
    one_sided = np.fft.irfft(spectrum * gain, len(shocks))
    symmetric = np.fft.irfft(spectrum * abs(gain), len(shocks))
    time = _STEP * np.arange(len(shocks))
    return pd.DataFrame({"time": time, "one_sided": one_sided, "symmetric": symmetric})


@wb.register_method
def two_operators(shocks: np.ndarray, kappa: float = 1.0) -> dict[str, float]:
    """Fits nothing: it keeps the path that each operator makes of the shocks."""
    return stored("paths", paths(shocks, kappa))


@wb.register_figure(
    "Figure 2: two NIG processes with the exponential covariance and the same driving noise (by default "
    "κ = 1 and ν = 0.5, since the paper prints neither). A shock makes a jump and a decay in (a), and a "
    "symmetric spike in (b)."
)
def figure2_operators(results: wb.Results) -> Figure | None:
    rows = restored(results, "two_operators", "paths")
    if rows.empty:
        return None
    figure = Figure(figsize=(6.5, 3.8))
    panels = figure.subplots(2, sharex=True, sharey=True)
    for axes, (name, title) in zip(panels, _TITLES.items(), strict=True):
        axes.plot(rows["time"], rows[name], color=wb.house_color(0), linewidth=0.8)
        axes.set(title=title, ylabel="W(t)", xlim=(0, _SPAN))
    panels[-1].set_xlabel("Time")
    return figure
