"""Cut from a running script or notebook the statements that define some of its variables.

A study that is started from Python has no file of its own code. The script cannot serve as one, since to run
it again would also run the study, and all else that it does. The statements are read backwards: one is kept
if it defines or changes a name that a later one needs.
"""

import ast
import dis
import linecache
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from types import CodeType, FrameType
from typing import Any

from workbench.study.code.modules import Namespace, is_users, is_users_namespace
from workbench.study.code.statements import (
    executed_statements,
    names_bound_by,
    runs_a_study,
    statements_before,
    top_level_nodes,
)

_REGISTERING = (
    "register_dgp",
    "register_method",
    "register_measure",
    "r_dgp",
    "r_method",
    "formula_dgp",
    "resimulate",
    "with_dropout",
)
# Calls that are kept for their effect on an object. Any other might write or delete a file.
_CHANGING = {"add", "append", "extend", "insert", "pop", "remove", "setdefault", "sort", "update", "fit"}
_REPLACING = (ast.Assign, ast.AnnAssign, ast.FunctionDef, ast.ClassDef)
_MAX_CONSTANT_LENGTH = 2000


class Session:
    """The script or notebook that is running a study now: its variables, and its statements so far.

    Those of the functions that it is inside, such as `main`, count as if they stood at its top level.
    """

    def __init__(self, homes: Sequence[Namespace]) -> None:
        """Of the user's files that have a call in progress, the first of `homes`, or else the innermost."""
        frames = list(_users_frames())
        running = [frame.f_globals for frame in frames]
        at_home = [home for home in homes if any(home is namespace for namespace in running)]
        self.namespace: Namespace = [*at_home, *running, {}][0]
        self.variables = dict(self.namespace)
        self.statements = executed_statements(self.namespace)
        for frame in reversed(frames):
            if frame.f_globals is self.namespace:
                self.variables |= frame.f_locals
                self.statements += _statements_in_progress(frame)

    def excerpt(self, names: Collection[str], with_registrations: bool) -> str:
        """Source that defines these variables, and, if asked, registers all that has been registered."""
        constants = self._constants()
        at_end = set(names)  # a function reads its globals when it is called, so their last values count
        while True:
            kept, wanted = self._needed_statements(at_end, constants.keys(), with_registrations)
            in_functions = {name for statement in kept for name in _globals_read(statement, "LOAD_GLOBAL")}
            if in_functions <= at_end:
                break
            at_end |= in_functions
        futures = [each for each in kept if isinstance(each, ast.ImportFrom) and each.module == "__future__"]
        values = [ast.parse(f"{name} = {text}").body[0] for name, text in constants.items() if name in wanted]
        body = [*futures, *values, *(statement for statement in kept if statement not in futures)]
        return ast.unparse(ast.Module(body, type_ignores=[]))

    def _needed_statements(
        self, at_end: set[str], constants: Collection[str], with_registrations: bool
    ) -> tuple[list[ast.stmt], set[str]]:
        """The statements in order, and every name that they or the end need."""
        wanted = set(at_end)
        undefined = wanted.difference(constants)
        kept = []
        for statement in reversed(self.statements):
            if isinstance(statement, ast.Import | ast.ImportFrom):
                kept += _needed_imports(statement, undefined, with_registrations)
                continue
            is_needed = undefined & (names_bound_by(statement) | _names_changed_by(statement))
            if is_needed or (with_registrations and any(map(_registers, top_level_nodes(statement)))):
                kept.append(statement)
                if isinstance(statement, _REPLACING):
                    undefined -= names_bound_by(statement)
                read = _globals_read(statement, "LOAD_NAME") | _globals_read(statement, "LOAD_GLOBAL")
                wanted |= read
                undefined |= read.difference(constants)
        return kept[::-1], wanted

    def _constants(self) -> dict[str, str]:
        """The text of each plain value that was set only once. It may have come from the command line."""
        bound = [name for statement in self.statements for name in names_bound_by(statement)]
        changed = {name for statement in self.statements for name in _names_changed_by(statement)}
        texts = {
            name: _as_literal(value)
            for name, value in self.variables.items()
            if bound.count(name) <= 1 and name not in changed and not name.startswith("__")
        }
        return {name: text for name, text in texts.items() if text}


def _users_frames() -> Iterator[FrameType]:
    """From the innermost outwards."""
    frame: FrameType | None = sys._getframe()
    while frame:
        if is_users_namespace(frame.f_globals):
            yield frame
        frame = frame.f_back


def _statements_in_progress(frame: FrameType) -> Iterator[ast.stmt]:
    """What a function has done so far, and the registrations within the statement that it has come to."""
    code = frame.f_code
    line = frame.f_lineno
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return
    statements = (node for node in ast.walk(tree) if isinstance(node, ast.stmt))
    around = [
        statement for statement in statements if statement.lineno <= line <= (statement.end_lineno or 0)
    ]
    for statement in around:
        if isinstance(statement, ast.FunctionDef) and statement.name == code.co_name:
            earlier = statements_before(statement.body, line)
            yield from (each for each in earlier if not runs_a_study(each) and _can_stand_alone(each))
    for innermost in around[-1:]:
        for node in top_level_nodes(innermost):
            if isinstance(node, ast.Call) and _registers(node):
                yield ast.copy_location(ast.Expr(node), node)


def _registers(node: ast.AST) -> bool:
    return getattr(node, "attr", None) in _REGISTERING or (
        getattr(node, "id", None) in _REGISTERING or (isinstance(node, ast.Call) and _registers(node.func))
    )


def _needed_imports(
    statement: ast.Import | ast.ImportFrom, names: set[str], with_registrations: bool
) -> list[ast.stmt]:
    """The statement less the names that are not needed. A module of the user's may register plug-ins."""

    def is_needed(alias: ast.alias) -> bool:
        module = getattr(statement, "module", alias.name) or ""
        if module == "__future__" or alias.name == "*" or (with_registrations and is_users(module)):
            return True
        return (alias.asname or alias.name.partition(".")[0]) in names

    aliases = list(filter(is_needed, statement.names))
    if not aliases:
        return []
    if isinstance(statement, ast.Import):
        return [ast.copy_location(ast.Import(aliases), statement)]
    return [ast.copy_location(ast.ImportFrom(statement.module, aliases, statement.level), statement)]


def _names_changed_by(statement: ast.stmt) -> set[str]:
    """The `x` of `x.a = 1`, `x[k] = 1`, `x.append(1)` and `x.dropna(inplace=True)`."""
    names = set()
    for node in top_level_nodes(statement):
        target: ast.AST | None = None
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            target = node
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            is_in_place = any(keyword.arg == "inplace" for keyword in node.keywords)
            is_of_a_module = ast.unparse(node.func.value) in ("os", "np", "numpy", "sys.path")
            if (is_in_place or node.func.attr in _CHANGING) and not is_of_a_module:
                target = node.func
        while isinstance(target, ast.Attribute | ast.Subscript):
            target = target.value
        if isinstance(target, ast.Name):
            names.add(target.id)
    return names


def _globals_read(statement: ast.stmt, operation: str) -> set[str]:
    """Those that it reads as it runs (LOAD_NAME), or that its functions read when called (LOAD_GLOBAL)."""
    names: set[str] = set()
    codes = [_compile(statement)] if _can_stand_alone(statement) else []
    for code in codes:
        names.update(step.argval for step in dis.get_instructions(code) if step.opname == operation)
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return names


def _can_stand_alone(statement: ast.stmt) -> bool:
    """One with a `return` or a `nonlocal` cannot."""
    try:
        _compile(statement)
    except SyntaxError:
        return False
    return True


def _compile(statement: ast.stmt) -> CodeType:
    return compile(ast.Module([statement], type_ignores=[]), "<excerpt>", "exec")


def _as_literal(value: Any) -> str | None:
    """The text of a number, a string, or a short container of them."""
    is_short = not isinstance(value, str | tuple | list | dict) or len(value) < _MAX_CONSTANT_LENGTH
    if is_short and _is_plain(value):
        with suppress(ValueError):  # infinity has no literal
            text = repr(value)
            if len(text) < _MAX_CONSTANT_LENGTH and ast.literal_eval(text) == value:
                return text
    return None


def _is_plain(value: Any, depth: int = 4) -> bool:
    if type(value) in (tuple, list, dict):
        items = value.items() if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    return value is None or type(value) in (bool, int, float, str)
