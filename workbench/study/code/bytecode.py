"""Read a compiled function: what it does, which names it uses, and whether it can compute a name.

A fingerprint reads bytecode and not source, because that is what runs. A notebook's function may have no
source, and a file may have been edited since it was imported.
"""

import dis
import inspect
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

_KIND_FLAGS = (
    inspect.CO_VARARGS
    | inspect.CO_VARKEYWORDS
    | inspect.CO_GENERATOR
    | inspect.CO_COROUTINE
    | inspect.CO_ASYNC_GENERATOR
)
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_NAME = re.compile(r"[^\W\d]\w*")
_MAX_TEXT = 1000  # characters; a longer string is data or prose, and names nothing

# Code that uses one of these can look up, by a computed name: any of its globals; any attribute of a module
# that it holds; any module.
_ANY_GLOBAL_FUNCTIONS = {"globals", "eval", "exec"}
_ANY_GLOBAL_ATTRIBUTES = {"modules", "f_globals", "__globals__", "__subclasses__"}
_ANY_ATTRIBUTE = {"getattr", "vars", "dir", "attrgetter", "methodcaller", "getmembers", "__dict__", "eval"}
_ANY_MODULE = {"import_module", "__import__", "run_path", "run_module", "exec_module", "exec", "modules"}
_ANY_MODULE |= {"addsitedir", "resolve_name", "pydoc"}


class Bytecode(NamedTuple):
    """A piece of compiled code, with the functions and classes that are defined inside it."""

    text: str  # its instructions, without line numbers and the docstring
    variables: tuple[str, ...]  # the global names that it reads
    words: frozenset[str]  # its attributes, and the names in its strings
    imports: tuple[str, ...]  # with leading dots if relative

    @property
    def names(self) -> set[str]:
        """Every name that it spells out."""
        return {*self.variables, *self.words}

    @property
    def may_read_any_global(self) -> bool:
        return bool(_ANY_GLOBAL_FUNCTIONS.intersection(self.variables) or _ANY_GLOBAL_ATTRIBUTES & self.words)

    @property
    def may_read_any_attribute(self) -> bool:
        return bool(self.names & _ANY_ATTRIBUTE)

    @property
    def may_import_any_module(self) -> bool:
        names = self.names
        may_change_path = {"sys", "path"} <= names
        return bool(names & _ANY_MODULE) or (may_change_path and bool(self.imports))


def read_bytecode(code: CodeType) -> Bytecode:
    # The id is part of the cache's key, since code objects can be equal and yet differ in a constant.
    return _read(id(code), code)


def words_in(text: str) -> list[str]:
    """The names that a string could be used to look up: itself, perhaps as a module, and its parts."""
    return [text, *_NAME.findall(text)] if len(text) < _MAX_TEXT else []


def variables_in(text: str) -> list[str]:
    """The names that a model formula or a pandas query reads from the globals of the code that uses it."""
    is_formula = "~" in text and len(text) < _MAX_TEXT
    return _NAME.findall(text) if is_formula else re.findall(r"@(\w+)", text)


@lru_cache(maxsize=4096)
def _read(_code_id: int, code: CodeType) -> Bytecode:
    lines: list[str] = []
    variables: list[str] = []
    words: set[str] = set()
    imports: list[str] = []
    for part in _with_nested(code):
        lines.append(repr([part.co_argcount, part.co_kwonlyargcount, part.co_flags & _KIND_FLAGS]))
        lines.append(repr([part.co_names, part.co_varnames, part.co_freevars, part.co_exceptiontable]))
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for k, step in enumerate(steps):
            argument = _argument(step, part)
            shown = "code" if isinstance(argument, CodeType) else repr(argument)
            lines.append(f"{step.opname} {shown}")
            for text in _strings_in(argument):
                words.update(words_in(text))
                variables += variables_in(text)
            if step.opname in _GLOBAL_LOADS:
                variables.append(step.argval)
            elif step.opname == "IMPORT_NAME":  # the two steps before it load its level and its names
                imports += _imported_names(step.argval, level=steps[k - 2].argval, names=steps[k - 1].argval)
            if step.opcode in dis.hasname and step.opname != "LOAD_GLOBAL":
                words.add(step.argval)
    return Bytecode("\n".join(lines), tuple(dict.fromkeys(variables)), frozenset(words), tuple(imports))


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _argument(step: dis.Instruction, code: CodeType) -> Any:
    """An instruction's constant, or else its number. A set is sorted, as its order differs between runs."""
    if step.opcode not in dis.hasconst:
        return step.arg
    constant = code.co_consts[step.arg or 0]
    return tuple(sorted(constant, key=repr)) if isinstance(constant, frozenset) else constant


def _strings_in(constant: Any) -> list[str]:
    items = constant if isinstance(constant, tuple) else [constant]
    return [item for item in items if isinstance(item, str)]


def _imported_names(module: str, level: int, names: tuple[str, ...] | None) -> list[str]:
    """`from a import b` gives both `a` and `a.b`, since `b` may be a module."""
    base = "." * level + module
    prefix = f"{base}." if module else base
    return [base, *(prefix + name for name in names or ())]
