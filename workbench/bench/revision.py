"""Build a git revision beside the working tree."""

import filecmp
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from workbench.bench.process import Version
from workbench.errors import InputError
from workbench.locations import PACKAGE

_HARNESS = Path("workbench", "bench")
_KERNELS = Path("workbench", "kernels")


@contextmanager
def side_by_side(revision: str, study: str | None) -> Iterator[tuple[Version, Version]]:
    """The working tree, and `revision` in a temporary folder. The repository is only read."""
    own = Path(study).expanduser().resolve() if study and Path(study).expanduser().exists() else None
    root = _repository(own)
    try:
        commit = _git(root, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    except InputError:
        mend = "Give a branch, tag or commit; a shallow clone may need `git fetch` first."
        raise InputError(f"The repository {root} has no revision {revision!r}. {mend}") from None
    with TemporaryDirectory(prefix="workbench-") as temporary:
        tree, index = Path(temporary, "tree"), str(Path(temporary, "index"))
        _git(root, "read-tree", commit, GIT_INDEX_FILE=index)
        _git(root, "checkout-index", "--all", f"--prefix={tree}/", GIT_INDEX_FILE=index)
        then = tree / own.relative_to(root) if own else None
        if then and not then.exists():
            raise InputError(f"{study} does not exist at {revision}. Commit it first, or use --save.")
        if (root / _HARNESS).is_dir():
            if not (tree / _KERNELS).is_dir():
                raise InputError(f"{revision} has no package workbench to compare with.")
            # Today's cases run on both versions, so that an edited case is not taken for a regression.
            shutil.rmtree(tree / _HARNESS, ignore_errors=True)
            shutil.copytree(root / _HARNESS, tree / _HARNESS)
            _lend_compiled_kernels(root / _KERNELS, tree / _KERNELS)
        yield (
            Version(study, (root, root / "src")),
            Version(str(then) if then else study, (tree, tree / "src")),
        )


def _repository(study: Path | None) -> Path:
    """The repository of the user's study; without one, the workbench's own."""
    if study:
        return Path(_git(study if study.is_dir() else study.parent, "rev-parse", "--show-toplevel")).resolve()
    for folder in (Path.cwd(), *Path.cwd().parents, PACKAGE.parent):
        if (folder / ".git").exists() and (folder / _HARNESS).is_dir():
            return folder
    raise InputError(
        "--against needs a git checkout of the workbench, or a study that is in git "
        "(workbench bench my_study --against main). Otherwise use --save and --baseline."
    )


def _git(folder: Path, *arguments: str, **variables: str) -> str:
    if not shutil.which("git"):
        raise InputError("--against needs git, which is not on the PATH.")
    environment = {**os.environ, **variables}
    done = subprocess.run(["git", *arguments], cwd=folder, env=environment, capture_output=True, text=True)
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
