"""What a piece of compiled code does, and which names it uses."""

import dis
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

_KINDS_OF_FUNCTION = 0x2AC  # the flags for *args, **kwargs, generators and coroutines
_NAME = re.compile(r"[^\W\d]\w*")


class Bytecode(NamedTuple):
    text: str  # without line numbers and the docstring
    variables: tuple[str, ...]  # the global names that it reads
    words: frozenset[str]  # its attributes, and the names in its strings
    imports: tuple[str, ...]  # with leading dots if relative


def read(code: CodeType) -> Bytecode:
    return _read(id(code), code)


def words_in(text: str) -> list[str]:
    """The names that a string could be used to look up: itself, its parts, and itself as a module."""
    return [text, *_NAME.findall(text)] if len(text) < 1000 else []


def variables_in(text: str) -> list[str]:
    """The names that a model formula or a pandas query reads from the globals of the code that uses it."""
    return _NAME.findall(text) if "~" in text and len(text) < 1000 else re.findall(r"@(\w+)", text)


@lru_cache(maxsize=4096)
def _read(_: int, code: CodeType) -> Bytecode:
    """The id is part of the cache's key, since code objects can be equal and yet differ in a constant."""
    text, variables, words, imports = [], [], set(), []
    for part in _nested(code):
        text.append(repr([part.co_argcount, part.co_kwonlyargcount, part.co_flags & _KINDS_OF_FUNCTION]))
        text.append(repr([part.co_names, part.co_varnames, part.co_freevars, part.co_exceptiontable]))
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for k, step in enumerate(steps):
            argument = part.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.arg
            if isinstance(argument, frozenset):
                argument = tuple(sorted(argument, key=repr))
            text.append(f"{step.opname} {'code' if isinstance(argument, CodeType) else repr(argument)}")
            for each in argument if isinstance(argument, tuple) else [argument]:
                if isinstance(each, str):
                    words.update(words_in(each))
                    variables += variables_in(each)
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
                variables.append(step.argval)
            elif step.opname == "IMPORT_NAME":
                module = "." * steps[k - 2].argval + step.argval
                imports.append(module)
                imports += [module + "." * bool(step.argval) + name for name in steps[k - 1].argval or ()]
            if step.opcode in dis.hasname and step.opname != "LOAD_GLOBAL":
                words.add(step.argval)
    return Bytecode("\n".join(text), tuple(dict.fromkeys(variables)), frozenset(words), tuple(imports))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
