"""Find the top-level statements that build a global, for a value that cannot be copied."""

import ast
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

from workbench.study.planning.modules import Namespace, absolute

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
# These decorators leave a function as it is, and tell Numba or pandas about it.
_REGISTERS = re.compile(r"\b(register_jitable|(overload\w*|register_\w+_accessor)\()")


def building(namespace: Namespace, name: str) -> list[ast.stmt]:
    """The statements that have run so far and that bind `name`, or may change its value."""
    found: list[ast.stmt] = []
    statements = _executed(namespace)
    for statement in statements:
        if name in bound_by(statement):
            is_new = isinstance(statement, (ast.Assign, *_DEFINITIONS)) and name not in _reads(statement)
            found = [statement] if is_new else [*found, statement]
        elif found and name in _changed_by(statement):
            found.append(statement)
    return found or [statement for statement in statements if _is_star_import_of(name, statement, namespace)]


def registering(namespace: Namespace) -> list[ast.stmt]:
    """The definitions whose decorator has an effect that a copy of the function would lack."""
    return [
        statement
        for statement in _executed(namespace)
        if any(_REGISTERS.search(ast.unparse(each)) for each in getattr(statement, "decorator_list", ()))
    ]


def compiled(namespace: Namespace, statements: list[ast.stmt]) -> CodeType:
    """The statements as one piece of code, each once and in their order."""
    wanted = set(map(id, statements))
    source = _executed(namespace)
    future = [each for each in source if isinstance(each, ast.ImportFrom) and each.module == "__future__"]
    tree = ast.Module([*future, *(each for each in source if id(each) in wanted)], [])
    return compile(tree, namespace.get("__file__") or "<notebook>", "exec")


@lru_cache(maxsize=4096)
def bound_by(statement: ast.stmt) -> set[str]:
    names = set()
    for node in _top_level(statement):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, _DEFINITIONS):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
    return names


def _is_star_import_of(name: str, statement: ast.stmt, namespace: Namespace) -> bool:
    if not isinstance(statement, ast.ImportFrom) or statement.names[0].name != "*":
        return False
    module = absolute("." * statement.level + (statement.module or ""), namespace.get("__package__"))
    return hasattr(sys.modules.get(module), name)


def _reads(statement: ast.AST) -> set[str]:
    names = (node for node in _top_level(statement) if isinstance(node, ast.Name))
    return {node.id for node in names if isinstance(node.ctx, ast.Load)}


@lru_cache(maxsize=4096)
def _changed_by(statement: ast.stmt) -> set[str]:
    """The `x` of `x.a = 1`, `x[k] = 1` and `@x.register`, and of a call whose value is not kept."""
    names: set[str] = set()
    for node in _top_level(statement):
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            names |= _reads(node.value)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            names |= set() if ast.unparse(node.value.func) == "print" else _reads(node)
        elif isinstance(node, _DEFINITIONS):
            names.update(*map(_reads, node.decorator_list))
    return names


def _top_level(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes of a statement, without the bodies of its definitions."""
    yield node
    children = node.decorator_list if isinstance(node, _DEFINITIONS) else ast.iter_child_nodes(node)
    for child in () if isinstance(node, ast.Lambda) else children:
        yield from _top_level(child)


def _executed(namespace: Namespace) -> list[ast.stmt]:
    """A file's statements up to the one that is running now, or those of a notebook's cells."""
    if isinstance(cells := namespace.get("_ih"), list):
        return [statement for cell in cells for statement in _parse(cell) if not _runs_a_study(statement)]
    source: str | bytes = ""
    with suppress(OSError):
        if isinstance(file := namespace.get("__file__"), str):
            source = Path(file).read_bytes()
        elif namespace.get("__name__") == "__main__" and "-c" in sys.orig_argv[:-1]:
            source = sys.orig_argv[sys.orig_argv.index("-c") + 1]
    frame: Any = sys._getframe()
    while frame and not (frame.f_globals is namespace and frame.f_code.co_name == "<module>"):
        frame = frame.f_back
    statements = _before(_parse(source), frame.f_lineno if frame else sys.maxsize)
    return [statement for statement in statements if not _runs_a_study(statement)]


def _before(statements: list[ast.stmt], line: int) -> Iterator[ast.stmt]:
    for statement in statements:
        if (statement.end_lineno or 0) < line:
            yield statement
        elif statement.lineno <= line:  # such as `if __name__ == "__main__":`
            branch = getattr(statement, "orelse", None)
            inside = branch if branch and branch[0].lineno <= line else getattr(statement, "body", [])
            yield from _before(inside, line)


@lru_cache(maxsize=4096)
def _runs_a_study(statement: ast.stmt) -> bool:
    called = (ast.unparse(node.func) for node in _top_level(statement) if isinstance(node, ast.Call))
    return any(name.endswith(("run_study", "sample_size")) for name in called)


@lru_cache(maxsize=4096)
def _parse(source: str | bytes) -> list[ast.stmt]:
    with suppress(SyntaxError, ValueError):
        return ast.parse(source).body
    return []
