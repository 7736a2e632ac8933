"""Fast estimators and reproducible simulation studies for longitudinal data.

The names in `__all__` are the public interface. Each loads on first use, so importing is instant.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "wiser": "estimators.wiser",
    "location_scale": "estimators.location_scale",
    "lmm": "estimators.lmm",
    "bootstrap": "estimators.resampling",
    "blb": "estimators.resampling",
    "combine_sites": "estimators.resampling",
    "gee": "estimators.gee",
    "grouped_gee": "estimators.grouped_gee",
    "ngme": "estimators.ngme",
    "Fit": "estimators.fit",
    "read_table": "data.read",
    "make_panel": "data.formula",
    "Panel": "data.panel",
    "InputError": "errors",
    "ConvergenceWarning": "errors",
    "simulate": "dgp.registry",
    "register_dgp": "dgp.registry",
    "register_method": "study.plugins",
    "register_measure": "study.plugins",
    "register_table": "report.outputs",
    "register_figure": "report.outputs",
    "r_method": "study.r_method",
    "resimulate": "study.resimulate",
    "run_study": "report.run",
    "load_results": "study.results",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'workbench' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"workbench.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
