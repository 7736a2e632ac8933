"""Check where each side of `--against` really loaded its code from, and say what differs."""

import filecmp
from collections.abc import Collection, Iterable
from pathlib import Path

from workbench.bench.process import Origin
from workbench.bench.redirect import within
from workbench.errors import InputError

_MOST_NAMED = 20


def compare_origins(now: Origin, then: Origin, known: Collection[Path], changed: Collection[Path]) -> str:
    """The modules that differ, as Markdown. `known` are the files that git can give a revision of."""
    root, ours, theirs = now.root, _loaded(now, now.root), _loaded(then, then.copy)
    if shared := _loaded(then, root):
        remedy = "Import it by its name, or use a path that starts from __file__."
        raise InputError(f"Both sides ran {min(shared).as_posix()} from the working tree. {remedy}")
    if foreign := ours - set(known):
        remedy = "Use --save on the old code and --baseline on the new."
        raise InputError(
            f"The cases run {min(foreign).as_posix()}, which is built, ignored by git or in a submodule, "
            f"so its earlier version is unknown. {remedy}"
        )
    differing = [file for file in ours | theirs if not _is_same(root / file, then.copy / file)]
    lines = [f"Modules that differ: {_named(differing, root) or 'none of those that the cases load'}."]
    if unused := [
        file for file in changed if file not in ours | theirs and not _is_same(root / file, then.copy / file)
    ]:
        lines.append(f"Changed, but loaded by no case and so not tested: {_named(unused, root)}.")
    return "\n\n".join(lines)


def _loaded(origin: Origin, folder: Path) -> set[Path]:
    files = origin.log.read_text(encoding="utf-8").splitlines() if origin.log.exists() else []
    if folder != origin.copy:  # the temporary folder may be inside the repository
        files = [file for file in files if not within(file, origin.copy)]
    return {relative for file in files if (relative := within(file, folder))}


def _is_same(ours: Path, theirs: Path) -> bool:
    return ours.is_file() and theirs.is_file() and filecmp.cmp(ours, theirs, shallow=False)


def _named(files: Iterable[Path], root: Path) -> str:
    names = [f"`{_module(file, root)}` ({file.as_posix()})" for file in sorted(files)]
    more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _module(file: Path, root: Path) -> str:
    parts = [] if file.stem == "__init__" else [file.stem]
    for folder in file.parents:
        if not (root / folder / "__init__.py").exists():
            break
        parts.insert(0, (root / folder).name)
    return ".".join(parts) or file.parent.name
