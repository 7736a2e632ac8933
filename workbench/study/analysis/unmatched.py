"""Say so when the names that a study asks for are not those that its methods return."""

from collections.abc import Iterator
from difflib import SequenceMatcher

import pyarrow as pa
import pyarrow.compute as pc

from workbench.study.planning.plan import Plan


def unmatched_estimands(plan: Plan, table: pa.Table) -> Iterator[str]:
    """A caution for each estimand that no method returned, and each method that returned no estimand."""
    estimands = plan.config["estimands"]
    if not estimands or not plan.recipe.reading.needs_estimates:
        return
    returned: dict[str, list[str]] = {}
    for method in dict.fromkeys(unit.method for unit in plan.units):
        keys = pa.array([unit.key for unit in plan.units if unit.method == method])
        estimates = pc.list_flatten(table["estimates"].filter(pc.is_in(table["key"], keys)))
        if names := pc.unique(pc.struct_field(estimates, "parameter")).to_pylist():
            returned[method] = names
    every = list(dict.fromkeys(name for names in returned.values() for name in names))
    absent = [key for key in estimands.values() if key not in every]
    for key in absent if every else ():
        yield f"No method estimated {key}. The nearest names that they returned are {_nearest(key, every)}."
    for method, names in returned.items() if len(absent) < len(estimands) else ():
        if set(names).isdisjoint(estimands.values()) and not plan.recipe.measures:
            nearest = _nearest(next(iter(estimands.values())), names)
            yield f"The method {method} returned none of the estimands. Its nearest names are {nearest}."


def _nearest(name: str, names: list[str]) -> str:
    """By their letters in any order, since two programs may order the parts of an interaction differently."""
    return ", ".join(sorted(names, key=lambda other: -SequenceMatcher(None, name, other).quick_ratio())[:5])
