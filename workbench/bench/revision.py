"""Build a git revision beside the working tree."""

import filecmp
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from workbench.bench.origins import compare_origins
from workbench.bench.process import Origin, Version
from workbench.errors import InputError
from workbench.locations import PACKAGE
from workbench.study.planning.modules import file_of, imports_of

_HARNESS = Path("workbench", "bench")
_KERNELS = Path("workbench", "kernels")


class Sides(NamedTuple):
    now: Version
    then: Version
    differences: Callable[[], str]  # once both have run; it refuses if either loaded the wrong code


@contextmanager
def side_by_side(revision: str, study: str | None) -> Iterator[Sides]:
    """The working tree, and `revision` in a temporary folder. The repository is only read."""
    own = Path(study).expanduser().resolve() if study and Path(study).expanduser().exists() else None
    root = _repository(own)
    try:
        commit = _git(root, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    except InputError:
        remedy = "Give a branch, tag or commit; a shallow clone may need `git fetch` first."
        raise InputError(f"The repository {root} has no revision {revision!r}. {remedy}") from None
    with TemporaryDirectory(prefix="workbench-") as temporary:
        tree, index = Path(temporary, "tree").resolve(), str(Path(temporary, "index"))
        _git(root, "read-tree", commit, GIT_INDEX_FILE=index)
        _git(root, "checkout-index", "--all", f"--prefix={tree}/", GIT_INDEX_FILE=index)
        then = tree / own.relative_to(root) if own else None
        if then and not then.exists():
            raise InputError(f"{study} does not exist at {revision}. Commit it first, or use --save.")
        if (root / _HARNESS).is_dir():
            if not (tree / _KERNELS).is_dir():
                raise InputError(f"{revision} has no package workbench to compare with.")
            # Today's cases run on both versions, so that an edited case is not taken for a regression.
            if _can_run_our_harness(tree) or not (tree / _HARNESS / "worker.py").exists():
                shutil.rmtree(tree / _HARNESS, ignore_errors=True)
                shutil.copytree(root / _HARNESS, tree / _HARNESS)
            _lend_compiled_kernels(root / _KERNELS, tree / _KERNELS)
        known = _files(root, "ls-files", "--cached", "--others", "--exclude-standard")
        known |= _lend_generated_modules(root, tree)
        changed = {file for file in _files(root, "diff", "--name-only", commit) if file.suffix == ".py"}
        ours = Origin(root, root, Path(temporary, "now.log"))
        theirs = Origin(root, tree, Path(temporary, "then.log"))
        yield Sides(
            Version(study, (root, root / "src"), ours),
            Version(str(then) if then else study, (tree, tree / "src"), theirs),
            partial(compare_origins, ours, theirs, known, changed),
        )


def _can_run_our_harness(tree: Path) -> bool:
    """Whether a revision has the modules that run cases where they are today. If not, it runs its own."""
    needed = imports_of("workbench.bench.worker") | imports_of("workbench.bench.suite")
    files = (file_of(name) for name in needed if not name.startswith("workbench.bench"))
    return all((tree / file.relative_to(PACKAGE.parent)).exists() for file in files if file)


def _lend_generated_modules(root: Path, tree: Path) -> set[Path]:
    """A `_version.py` is written at install time, and its package does not import without it."""
    ignored = _files(root, "ls-files", "--others", "--ignored", "--exclude-standard", "--directory")
    lent = {file for file in ignored if file.suffix == ".py" and "version" in file.stem}
    for file in lent:
        if (tree / file).parent.is_dir() and not (tree / file).exists():
            shutil.copy(root / file, tree / file)
    return lent


def _files(root: Path, command: str, *arguments: str) -> set[Path]:
    return set(map(Path, filter(None, _git(root, command, "-z", *arguments).split("\0"))))


def _repository(study: Path | None) -> Path:
    """The repository of the user's study; without one, the workbench's own."""
    if study:
        return Path(_git(study if study.is_dir() else study.parent, "rev-parse", "--show-toplevel")).resolve()
    for folder in (Path.cwd(), *Path.cwd().parents, PACKAGE.parent):
        if (folder / ".git").exists() and (folder / _HARNESS).is_dir():
            return folder.resolve()
    raise InputError(
        "--against needs a git checkout of the workbench, or a study that is in git "
        "(workbench bench my_study --against main). Otherwise use --save and --baseline."
    )


def _git(folder: Path, *arguments: str, **variables: str) -> str:
    if not shutil.which("git"):
        raise InputError("--against needs git, which is not on the PATH.")
    environment = {**os.environ, **variables}
    done = subprocess.run(
        ["git", "--no-optional-locks", *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        raise InputError(f"--against cannot use git in {folder}: {done.stderr.strip()}")
    return done.stdout.strip()


def _lend_compiled_kernels(ours: Path, theirs: Path) -> None:
    """Spare the revision the compiling of unchanged files. `jit.py` notices changed callees itself."""

    def unchanged(file: Path) -> bool:
        return (theirs / file).is_file() and filecmp.cmp(ours / file, theirs / file, shallow=False)

    if not unchanged(Path("jit.py")):
        return
    for file in filter(unchanged, (source.relative_to(ours) for source in ours.rglob("*.py"))):
        shutil.copystat(ours / file, theirs / file)
        cache = file.with_name("__pycache__")
        (theirs / cache).mkdir(exist_ok=True)
        for compiled in (ours / cache).glob(f"{file.stem}.*.nb[ic]"):
            shutil.copy(compiled, theirs / cache)
