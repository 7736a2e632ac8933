"""What a Python file says, apart from its comments and docstrings."""

import ast
import hashlib
import json
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any, NamedTuple

from workbench.locations import PACKAGE

_DOCUMENTED, _IMPORTS = (ast.Module, ast.FunctionDef, ast.ClassDef), (ast.Import, ast.ImportFrom)
_PARSER = Path(__file__).read_bytes()


class Syntax(NamedTuple):
    tree: str  # a hash
    imports: list[str]  # each name that its imports could stand for


def syntax_of(file: Path | None) -> Syntax:
    """Of the file as it is now."""
    source = file.read_bytes() if file else b""
    return _kept(file, source) if file and file.is_relative_to(PACKAGE) else _parse(source)


@cache
def _kept(file: Path, source: bytes) -> Syntax:
    """Every run would parse dozens of our own modules, so the answers are kept beside their bytecode."""
    note, key = (
        Path(cache_from_source(file)).with_suffix(".json"),
        hashlib.sha256(_PARSER + source).hexdigest(),
    )
    with suppress(OSError, ValueError, KeyError, TypeError):  # it is absent, damaged or of other source
        return Syntax(*json.loads(note.read_bytes())[key])
    syntax = _parse(source)
    with suppress(OSError):
        note.write_text(json.dumps({key: syntax}), encoding="utf-8")
    return syntax


@cache
def _parse(source: bytes) -> Syntax:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # a compiled extension, too
        return Syntax(hashlib.sha256(source).hexdigest(), [])
    imports: set[str] = set()
    nodes: list[Any] = [tree]
    parts: list[str] = []
    for node in nodes:  # one pass, which is several times quicker than `ast.walk` and `ast.dump`
        if isinstance(node, ast.AST):
            if isinstance(node, _DOCUMENTED) and ast.get_docstring(node, False):
                del node.body[0]
            elif isinstance(node, _IMPORTS):
                imports |= _imported(node)
            parts.append(type(node).__name__)
            nodes += [getattr(node, name, None) for name in node._fields]
        elif type(node) is list:
            parts.append(f"[{len(node)}]")
            nodes += node
        else:
            parts.append(repr(node))
    return Syntax(hashlib.sha256(" ".join(parts).encode(errors="replace")).hexdigest()[:20], sorted(imports))


def _imported(node: ast.Import | ast.ImportFrom) -> set[str]:
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    base = "." * node.level + (node.module or "")
    return {base, *(base + "." * bool(node.module) + alias.name for alias in node.names)}
