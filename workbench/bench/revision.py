"""For `--against` and `--history`: check revisions out beside the working tree, so that all can be timed.

After the run, the logs that `redirect.py` wrote show whether each side really ran its own code, and which
of the modules that it ran differ from the other side's.
"""

import filecmp
import os
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from workbench.bench.process import Checkout, CodeVersion
from workbench.bench.redirect import within
from workbench.console import say
from workbench.errors import InputError
from workbench.locations import PACKAGE
from workbench.study.code.modules import file_of, imports_of, transitive_imports
from workbench.wording import shortened

_BENCH = Path("workbench", "bench")
_KERNELS = Path("workbench", "kernels")
_MAX_MODULES_NAMED = 20
_BUILD_TARGET = ".workbench-build"  # in each side's copy; a build may install there
_COMPILED_SUFFIXES = (".so", ".pyd", ".dylib", ".dll", ".o", ".a")
_NATIVE_SOURCE_SUFFIXES = (".c", ".cc", ".cpp", ".h", ".hpp", ".pyx", ".pxd", ".rs", ".f", ".f90")
_LOG_LINES_SHOWN = 15


class Commit(NamedTuple):
    """A commit of the repository."""

    hash: str
    subject: str

    @property
    def short(self) -> str:
        return self.hash[:7]


@contextmanager
def opened_repository(study: str | None, build: str | None = None) -> Iterator["Repository"]:
    """The repository of the study or of the workbench. Its copies are removed at the end of the block."""
    with TemporaryDirectory(prefix="workbench-") as temporary:
        yield Repository(study, build, Path(temporary).resolve())


class Repository:
    """Gives versions of a git repository's code, each in a folder of its own. The repository is only read.

    With a `build` command, each version is built in its folder, and so the working tree is copied too.
    """

    def __init__(self, study: str | None, build: str | None, temporary: Path) -> None:
        self._study = study
        self._study_path = _path_of(study)
        self._build = build
        self._temporary = temporary
        self.root = _repository(self._study_path)
        self._versions: dict[str | None, CodeVersion] = {}  # by commit; None is the working tree

    def commits(self, span: str) -> list[Commit]:
        """The commits of a range `A..B` along first parents, from A itself to B.

        If B's first parents do not pass through A, the start is the commit from which they branch off.
        """
        start, dots, end = span.partition("..")
        if not (start and dots) or end.startswith("."):
            raise InputError(f"--history takes a range of commits, such as v1.0..HEAD, not {span!r}.")
        first = _commit_of(start, self.root)
        last = _commit_of(end or "HEAD", self.root)
        log = ("log", "--first-parent", "--reverse", "--no-show-signature", "--format=%H %s")
        lines = _git(self.root, *log, f"{first}..{last}").splitlines()
        if not lines:
            raise InputError(f"The range {span} has no commits. Give the earlier revision first.")
        # Against anything but its own parent, the first commit would be blamed for another branch's changes.
        parents = _git(self.root, "rev-parse", f"{lines[0].split()[0]}^@").split()
        if not parents:
            raise InputError(f"The two ends of {span} have no first parent in common.")
        if parents[0] != first:
            say(f"Warning: {start} is on another branch. The history starts at the fork, {parents[0][:7]}.")
        lines.insert(0, _git(self.root, *log, "--max-count=1", parents[0]))
        return [Commit(hash, subject) for hash, _, subject in (line.partition(" ") for line in lines)]

    def working_tree(self) -> CodeVersion:
        """The files as they are now, with their uncommitted changes."""
        if None not in self._versions:
            copy = self.root if self._build is None else self._copy_working_tree()
            self._versions[None] = self._version_in(copy, "the working tree")
        return self._versions[None]

    def revision(self, revision: str, name: str | None = None) -> CodeVersion:
        """A branch, tag or commit. Messages call it by `name`, if that is given."""
        commit = _commit_of(revision, self.root)
        if commit not in self._versions:
            copy = _check_out(commit, self.root, self._temporary / commit)
            if (self.root / _BENCH).is_dir():
                self._share_cases_and_kernels(copy, revision)
            self._versions[commit] = self._version_in(copy, name or revision)
        return self._versions[commit]

    def require_own_code(self, version: CodeVersion) -> None:
        """Once a version has run, refuse its results if it ran code that is not its own."""
        checkout = _checkout_of(version)
        from_working_tree = _files_run(checkout, self.root)
        if checkout.copy != self.root and from_working_tree:
            file = min(from_working_tree).as_posix()
            remedy = "Import it by its name, or use a path that starts from __file__."
            raise InputError(f"Both sides ran {file} from the working tree. {remedy}")
        not_in_git = from_working_tree - self._working_files() - _version_files(self.root)
        if not_in_git:
            raise InputError(
                f"The cases run {min(not_in_git).as_posix()}, which is built, ignored by git or in a "
                "submodule, so its earlier version is unknown. Give the command that builds it as --build, "
                "or use --save on the old code and --baseline on the new."
            )

    def differences(self, revision: str) -> str:
        """Once both have run: Markdown that names the modules which differ from the working tree's.

        It also names the changed files that no case loaded.
        """
        now = _checkout_of(self.working_tree())
        before = _checkout_of(self.revision(revision))
        loaded = _files_run(now, now.copy) | _files_run(before, before.copy)
        differing = {file for file in loaded if not _is_same_file(file, now.copy, before.copy)}
        changed = _git_files(self.root, "diff", "--name-only", _commit_of(revision, self.root))
        has_own_extension = any(file.suffix in _COMPILED_SUFFIXES for file in loaded)
        suffixes = (".py",) if has_own_extension else (".py", *_NATIVE_SOURCE_SUFFIXES)
        untested = [
            file
            for file in changed - loaded
            if file.suffix in suffixes and not _is_same_file(file, now.copy, before.copy)
        ]
        if self._build:  # a module that was installed is loaded from another place than its source
            installed = {file.name for file in loaded if _BUILD_TARGET in file.parts}
            untested = [file for file in untested if file.name not in installed]
        text = f"Modules that differ: {_listed(differing, now.copy) or 'none of those that the cases load'}."
        if untested:
            text += f"\n\nChanged, but loaded by no case and so not tested: {_listed(untested, now.copy)}."
        return text

    def _version_in(self, copy: Path, name: str) -> CodeVersion:
        """Make a copy ready to run."""
        study = self._study
        if copy != self.root:
            _copy_version_files(self.root, copy)
            if self._study_path:
                study = str(copy / self._study_path.relative_to(self.root))
                if not Path(study).exists():
                    raise InputError(
                        f"{self._study} does not exist at {name}. Give a revision with it, or use --save."
                    )
        paths = [copy, copy / "src"]
        if self._build:
            _run_build(self._build, copy, name)
            paths.insert(0, copy / _BUILD_TARGET)
        log = self._temporary / f"{len(self._versions)}.log"
        return CodeVersion(study, tuple(paths), Checkout(self.root, copy, log), name)

    def _working_files(self) -> set[Path]:
        """Those that git holds or would add."""
        return _git_files(self.root, "ls-files", "--cached", "--others", "--exclude-standard")

    def _copy_working_tree(self) -> Path:
        """Leave out what an earlier build made, which a build tool could take to be up to date."""
        copy = self._temporary / "working-tree"
        tracked = _git_files(self.root, "ls-files", "--cached")
        for file in self._working_files():
            source = self.root / file
            was_built = file.suffix in _COMPILED_SUFFIXES and file not in tracked
            if (source.is_file() or source.is_symlink()) and not was_built:
                (copy / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(source, copy / file, follow_symlinks=False)
        return copy

    def _share_cases_and_kernels(self, copy: Path, revision: str) -> None:
        """For a revision of the workbench itself."""
        if not (copy / _KERNELS).is_dir():
            raise InputError(f"{revision} has no package workbench to compare with.")
        _copy_current_cases(self.root, copy)
        other_copies = [_checkout_of(version).copy for version in self._versions.values()]
        for other in [*other_copies, self.root]:
            _copy_compiled_kernels(other / _KERNELS, copy / _KERNELS)


def _checkout_of(version: CodeVersion) -> Checkout:
    assert version.checkout is not None
    return version.checkout


def _run_build(command: str, copy: Path, name: str) -> None:
    """Run the user's shell command in a copy. It may build in place, or install into $WORKBENCH_TARGET."""
    say(f"Building {name}")
    done = subprocess.run(
        command,
        shell=True,
        cwd=copy,
        env={**os.environ, "WORKBENCH_TARGET": str(copy / _BUILD_TARGET)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        last_lines = "\n".join(done.stdout.splitlines()[-_LOG_LINES_SHOWN:])
        raise InputError(f"--build failed for {name}, with code {done.returncode}:\n{last_lines}")


def _path_of(study: str | None) -> Path | None:
    """The study's file or folder. None for the built-in cases, or for the name of a built-in experiment."""
    if not study:
        return None
    path = Path(study).expanduser()
    return path.resolve() if path.exists() else None


# Reading the repository


def _repository(study: Path | None) -> Path:
    """The repository of the user's study; without one, the workbench's own."""
    if study:
        study_folder = study if study.is_dir() else study.parent
        return Path(_git(study_folder, "rev-parse", "--show-toplevel")).resolve()
    for folder in (Path.cwd(), *Path.cwd().parents, PACKAGE.parent):
        if (folder / ".git").exists() and (folder / _BENCH).is_dir():
            return folder.resolve()
    raise InputError(
        "--against needs a git checkout of the workbench, or a study that is in git "
        "(workbench bench my_study --against main). Otherwise use --save and --baseline."
    )


def _commit_of(revision: str, root: Path) -> str:
    try:
        return _git(root, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    except InputError:
        remedy = "Give a branch, tag or commit; a shallow clone may need `git fetch` first."
        raise InputError(f"The repository {root} has no revision {revision!r}. {remedy}") from None


def _check_out(commit: str, root: Path, copy: Path) -> Path:
    """Write a commit's files to a new folder. A separate index keeps git from changing the repository."""
    index = str(copy.with_suffix(".index"))
    _git(root, "read-tree", commit, GIT_INDEX_FILE=index)
    _git(root, "checkout-index", "--all", "--force", f"--prefix={copy}/", GIT_INDEX_FILE=index)
    return copy


def _git_files(root: Path, command: str, *arguments: str) -> set[Path]:
    """The files that a git command lists."""
    names = _git(root, command, "-z", *arguments).split("\0")
    return {Path(name) for name in names if name}


def _git(folder: Path, *arguments: str, **variables: str) -> str:
    """Run git with some extra environment variables, and return what it prints."""
    if not shutil.which("git"):
        raise InputError("A comparison of revisions needs git, which is not on the PATH.")
    done = subprocess.run(
        ["git", "--no-optional-locks", *arguments],
        cwd=folder,
        env={**os.environ, **variables},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        raise InputError(f"Cannot use git in {folder}: {done.stderr.strip()}")
    return done.stdout.strip()


# What the revision gets from the working tree


def _copy_current_cases(root: Path, copy: Path) -> None:
    """Give the revision the working tree's `bench/`, so that an edited case is not taken for a regression.

    A revision that lacks a module which that code imports keeps its own worker and cases.
    """
    has_own_worker = (copy / _BENCH / "worker.py").exists()
    if has_own_worker and not all((copy / file).exists() for file in _files_that_the_worker_needs()):
        return
    shutil.rmtree(copy / _BENCH, ignore_errors=True)
    shutil.copytree(root / _BENCH, copy / _BENCH)


def _files_that_the_worker_needs() -> list[Path]:
    """The package's files outside `bench/` that the worker imports, itself or through files of `bench/`."""

    def is_in_bench(module: str) -> bool:
        return module.startswith("workbench.bench")

    def imports_from_bench(module: str) -> set[str]:
        return imports_of(module) if is_in_bench(module) else set()

    modules = transitive_imports(["workbench.bench.worker"], imports_from_bench)
    files = [file_of(module) for module in modules if not is_in_bench(module)]
    return [file.relative_to(PACKAGE.parent) for file in files if file]


def _copy_compiled_kernels(ours: Path, theirs: Path) -> None:
    """Save the revision from compiling unchanged files again. `jit.py` notices changed callees itself."""
    if not _is_same_file(Path("jit.py"), ours, theirs):
        return
    for source in ours.rglob("*.py"):
        file = source.relative_to(ours)
        if not _is_same_file(file, ours, theirs):
            continue
        shutil.copystat(source, theirs / file)  # Numba's cache depends on the source's time stamp
        cache = file.with_name("__pycache__")
        (theirs / cache).mkdir(exist_ok=True)
        for compiled in (ours / cache).glob(f"{file.stem}.*.nb[ic]"):
            shutil.copy(compiled, theirs / cache)


def _version_files(root: Path) -> set[Path]:
    """Files such as `_version.py`. Git ignores them, but their packages import them."""
    ignored = _git_files(root, "ls-files", "--others", "--ignored", "--exclude-standard", "--directory")
    return {file for file in ignored if file.suffix == ".py" and "version" in file.stem}


def _copy_version_files(root: Path, copy: Path) -> None:
    for file in _version_files(root):
        target = copy / file
        if target.parent.is_dir() and not target.exists():
            shutil.copy(root / file, target)


def _is_same_file(file: Path, ours: Path, theirs: Path) -> bool:
    """Whether two folders both have a file, with the same contents."""
    if not ((ours / file).is_file() and (theirs / file).is_file()):
        return False
    return filecmp.cmp(ours / file, theirs / file, shallow=False)


# What each side ran


def _files_run(checkout: Checkout, folder: Path) -> set[Path]:
    """The files in a folder that a side's log names, as paths from that folder."""
    if not checkout.log.exists():
        return set()
    files = checkout.log.read_text(encoding="utf-8").splitlines()
    if folder != checkout.copy:  # the temporary folder may be inside the repository
        files = [file for file in files if not within(file, checkout.copy)]
    paths = [within(file, folder) for file in files]
    return {path for path in paths if path}


def _listed(files: Iterable[Path], root: Path) -> str:
    names = [f"`{_module_name(file, root)}` ({file.as_posix()})" for file in sorted(files)]
    return shortened(names, _MAX_MODULES_NAMED)


def _module_name(file: Path, root: Path) -> str:
    """The dotted name under which a file is imported."""
    parts = [] if file.stem == "__init__" else [file.name.partition(".")[0]]
    for folder in file.parents:
        if not (root / folder / "__init__.py").exists():
            break
        parts.insert(0, (root / folder).name)
    return ".".join(parts) or file.parent.name
