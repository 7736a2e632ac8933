"""Find the top-level statements of a user's file or notebook that build one of its globals.

Some values, such as a database connection, can be neither hashed nor copied. The statements that built the
value then stand for it: they go into the fingerprint. They are only read here, and never run.
"""

import ast
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

from workbench.study.code.modules import Namespace, absolute_name

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
# These decorators leave a function as it is, and tell Numba or pandas about it.
_REGISTERING_DECORATOR = re.compile(r"\b(register_jitable|(overload\w*|register_\w+_accessor)\()")


def statements_building(namespace: Namespace, name: str) -> list[ast.stmt]:
    """The statements that have run so far and that bind `name`, or may change its value."""
    executed = executed_statements(namespace)
    found: list[ast.stmt] = []
    for statement in executed:
        if name in names_bound_by(statement):
            starts_afresh = isinstance(statement, (ast.Assign, *_DEFINITIONS))
            if starts_afresh and name not in _names_read_by(statement):
                found = []
            found.append(statement)
        elif found and name in _names_changed_by(statement):
            found.append(statement)
    return found or [statement for statement in executed if _is_star_import_of(name, statement, namespace)]


def registering_definitions(namespace: Namespace) -> list[ast.stmt]:
    """The definitions whose decorator has an effect that a copy of the function would lack."""
    return list(filter(_has_registering_decorator, executed_statements(namespace)))


def needed_registrations(namespace: Namespace, mentioned: set[str]) -> list[str]:
    """The names of those definitions that code may need, if it spells out the names in `mentioned`.

    An overload or an accessor is found without its name.
    """
    names = []
    for definition in registering_definitions(namespace):
        (name,) = names_bound_by(definition)
        if name in mentioned or "register_jitable" not in ast.unparse(definition):
            names.append(name)
    return names


def compile_statements(namespace: Namespace, statements: list[ast.stmt]) -> CodeType:
    """The statements as one piece of code, each once and in the order in which they ran."""
    wanted = set(map(id, statements))
    executed = executed_statements(namespace)
    future_imports = list(filter(_is_future_import, executed))
    body = [statement for statement in executed if id(statement) in wanted]
    tree = ast.Module([*future_imports, *body], type_ignores=[])
    return compile(tree, namespace.get("__file__") or "<notebook>", "exec")


@lru_cache(maxsize=4096)
def names_bound_by(statement: ast.stmt) -> set[str]:
    names = set()
    for node in top_level_nodes(statement):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, _DEFINITIONS):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
    return names


def _names_read_by(statement: ast.AST) -> set[str]:
    names = (node for node in top_level_nodes(statement) if isinstance(node, ast.Name))
    return {node.id for node in names if isinstance(node.ctx, ast.Load)}


@lru_cache(maxsize=4096)
def _names_changed_by(statement: ast.stmt) -> set[str]:
    """The `x` of `x.a = 1`, `x[k] = 1` and `@x.register`, and any name in a call whose value is not kept."""
    names: set[str] = set()
    for node in top_level_nodes(statement):
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            names |= _names_read_by(node.value)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            if ast.unparse(node.value.func) != "print":
                names |= _names_read_by(node)
        elif isinstance(node, _DEFINITIONS):
            for decorator in node.decorator_list:
                names |= _names_read_by(decorator)
    return names


def top_level_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes of a statement, without the bodies of the functions and classes that it defines."""
    yield node
    if isinstance(node, ast.Lambda):
        return
    children = node.decorator_list if isinstance(node, _DEFINITIONS) else ast.iter_child_nodes(node)
    for child in children:
        yield from top_level_nodes(child)


def _has_registering_decorator(statement: ast.stmt) -> bool:
    decorators = getattr(statement, "decorator_list", ())
    return any(_REGISTERING_DECORATOR.search(ast.unparse(decorator)) for decorator in decorators)


def _is_future_import(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.ImportFrom) and statement.module == "__future__"


def _is_star_import_of(name: str, statement: ast.stmt, namespace: Namespace) -> bool:
    if not isinstance(statement, ast.ImportFrom) or statement.names[0].name != "*":
        return False
    relative = "." * statement.level + (statement.module or "")
    module = absolute_name(relative, namespace.get("__package__"))
    return hasattr(sys.modules.get(module), name)


def executed_statements(namespace: Namespace) -> list[ast.stmt]:
    """A file's statements up to the one that is running now, or those of a notebook's cells.

    Statements that run a study are left out: their options say nothing of a value.
    """
    cells = namespace.get("_ih")  # IPython's history of inputs
    if isinstance(cells, list):
        statements = [statement for cell in cells for statement in _parse(cell)]
    else:
        statements = list(statements_before(_parse(_source_of(namespace)), _running_line(namespace)))
    return [statement for statement in statements if not runs_a_study(statement)]


def _source_of(namespace: Namespace) -> str | bytes:
    """The text of a file, or of `python -c`. It is empty if there is none."""
    file = namespace.get("__file__")
    if isinstance(file, str):
        with suppress(OSError):
            return Path(file).read_bytes()
    elif namespace.get("__name__") == "__main__" and "-c" in sys.orig_argv[:-1]:
        return sys.orig_argv[sys.orig_argv.index("-c") + 1]
    return ""


def _running_line(namespace: Namespace) -> int:
    """The top-level line that a module has come to. One that has run to its end is past every line."""
    frame: Any = sys._getframe()
    while frame:
        if frame.f_globals is namespace and frame.f_code.co_name == "<module>":
            return frame.f_lineno
        frame = frame.f_back
    return sys.maxsize


def statements_before(statements: list[ast.stmt], line: int) -> Iterator[ast.stmt]:
    for statement in statements:
        if (statement.end_lineno or 0) < line:
            yield statement
        elif statement.lineno <= line:  # the line is inside it, as in `if __name__ == "__main__":`
            else_branch = getattr(statement, "orelse", None)
            if else_branch and else_branch[0].lineno <= line:
                yield from statements_before(else_branch, line)
            else:
                yield from statements_before(getattr(statement, "body", []), line)


@lru_cache(maxsize=4096)
def runs_a_study(statement: ast.stmt) -> bool:
    called = (ast.unparse(node.func) for node in top_level_nodes(statement) if isinstance(node, ast.Call))
    return any(name.endswith(("run_study", "sample_size")) for name in called)


@lru_cache(maxsize=4096)
def _parse(source: str | bytes) -> list[ast.stmt]:
    with suppress(SyntaxError, ValueError):
        return ast.parse(source).body
    return []
