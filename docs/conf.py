"""How `make docs` builds the manual. The source is the whole checkout, so pages can link to the results."""

import inspect
import typing
from typing import Any

import workbench as wb
from workbench.study.storage.results import Results

project, release = "workbench", wb.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**.md", "results/**.md", "tests/reference/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_theme = "furo"
html_title = "workbench"
html_copy_source = False


def api_reference(app: Any, page: str, source: list[str]) -> None:
    """Fill the API page with every public name, and the classes that the functions return."""
    if page != "docs/reference/api":
        return
    public = {f"workbench.{name}": getattr(wb, name) for name in wb.__all__}
    functions = {name: each for name, each in public.items() if inspect.isfunction(each)}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    for function in functions.values():
        returned = typing.get_type_hints(function, localns={"Results": Results}).get("return")
        own = inspect.isclass(returned) and returned.__module__.startswith("workbench.")
        if own and returned not in classes.values():
            classes[f"{returned.__module__}.{returned.__name__}"] = returned
    shown_elsewhere = dict.fromkeys(classes, "Fit, Estimates, tuple, BaseException") | {"workbench.Fit": ""}
    sections = {
        "Functions": [f".. autofunction:: {name}" for name in functions],
        "Classes": [
            f".. autoclass:: {name}()\n   :members:\n   :inherited-members: {shown_elsewhere[name]}"
            for name in classes
        ],
    }
    for title, entries in sections.items():
        source[0] += f"\n## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```\n"


def result_table(app: Any, page: str, source: list[str]) -> None:
    """A table of results is reached by links alone, and has no title of its own."""
    if page.startswith("results/") and page.count("/") > 1:
        source[0] = f"---\norphan: true\n---\n# {page.split('/')[1]}: {page.split('/')[-1]}\n\n{source[0]}"


def setup(app: Any) -> None:
    app.connect("source-read", result_table)
    app.connect("source-read", api_reference)
