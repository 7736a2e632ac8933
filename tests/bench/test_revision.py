"""Each side of `--against` runs its own version of the repository, whatever the layout."""

import os
import subprocess
import sys

import pytest

import workbench as wb
from tests.bench.test_gate import commit
from workbench.bench import redirect
from workbench.bench.revision import opened_repository

# In the place of the real worker, which is slow to start.
WORKER = "import os\nexec(os.environ['CASE'])\n"
EDITABLE = """
import sys
from importlib.util import spec_from_file_location
class Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        return spec_from_file_location(name, {file!r}) if name == "mine" else None
sys.meta_path.append(Finder)
"""
IMPORT = "from mine.core import f; print(f())"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def package(place, answer, namespace=False):
    files = {f"{place}/core.py": f"def f():\n    return {answer!r}\n"}
    return files if namespace else files | {f"{place}/__init__.py": ""}


def both_sides(repository, site, case=IMPORT, path=()):
    """What the case prints on each side, and the report of the modules."""
    write(site, {"workbench/__init__.py": "", "workbench/bench/worker.py": WORKER})
    environment = os.environ | {"CASE": case, "PYTHONPATH": os.pathsep.join(map(str, [site, *path]))}
    with opened_repository(str(repository / "study.py")) as opened:
        versions = [opened.working_tree(), opened.revision("HEAD")]
        printed = []
        for version in versions:
            command = [sys.executable, "-BP", redirect.__file__, *version.checkout]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            printed.append(done.stdout.strip() or done.stderr)
            opened.require_own_code(version)
        return printed, opened.differences("HEAD")


@pytest.fixture
def repository(tmp_path):
    write(tmp_path / "repository", {"study.py": "", ".gitignore": "build\n_version.py\n.venv\n"})
    return tmp_path.resolve() / "repository"


@pytest.mark.parametrize("namespace", [False, True])
@pytest.mark.parametrize("folder", [".", "src", "python", "packages/one-two/lib"])
def test_a_folder_on_the_path(repository, tmp_path, folder, namespace):
    write(repository, package(f"{folder}/mine", "old", namespace) | {"unused.py": ""})
    commit(repository)
    write(repository, package(f"{folder}/mine", "new", namespace) | {"unused.py": "x = 1"})
    printed, report = both_sides(repository, tmp_path / "site", path=[repository / folder])
    assert printed == ["new", "old"]
    differ, unused = report.split("\n\n")
    assert "mine/core.py" in differ and "__init__" not in differ and "unused.py" in unused


@pytest.mark.parametrize("how", ["finder", "copy", "moved"])
def test_an_installed_package(repository, tmp_path, how):
    write(repository, package("before/mine" if how == "moved" else "lib/mine", "old"))
    commit(repository)
    write(repository, package("lib/mine", "new") | {"lib/mine/_version.py": ""})
    site = repository / ".venv" / "site-packages"
    hook = {"sitecustomize.py": EDITABLE.format(file=str(repository / "lib" / "mine" / "__init__.py"))}
    write(site, package("mine", "installed") if how == "copy" else hook)
    case = IMPORT if how == "moved" else f"import mine._version; {IMPORT}"
    printed, report = both_sides(repository, site, case)
    assert printed == ["new", "old"] and "`mine.core`" in report


def test_changed_c_code_is_named_if_no_extension_of_the_repository_was_loaded(repository, tmp_path):
    write(repository, {"fast.c": "int n = 1;"})
    commit(repository)
    write(repository, {"fast.c": "int n = 20;"})
    assert "not tested: `fast` (fast.c)" in both_sides(repository, tmp_path / "site", "print(1)")[1]


def test_a_namesake_of_an_installed_package_is_left_alone(repository, tmp_path):
    write(repository, {"examples/mine/__init__.py": "", "examples/mine/demo.py": ""})
    commit(repository)
    write(tmp_path / "site", package("mine", "installed"))
    assert both_sides(repository, tmp_path / "site")[0] == ["installed"] * 2


def test_an_import_hook_that_asks_the_later_finders_is_not_asked_in_turn(repository, tmp_path):
    write(repository, package("mine", "old"))
    commit(repository)
    hook = """import sys
class Hook:
    def find_spec(*given):
        return sys.meta_path[1].find_spec(*given)
sys.meta_path.insert(0, Hook)
"""
    assert both_sides(repository, tmp_path / "site", hook + IMPORT, [repository])[0] == ["old"] * 2


def test_code_that_cannot_be_redirected_is_refused(repository, tmp_path):
    write(repository, package("mine", "old"))
    commit(repository)
    with pytest.raises(wb.InputError, match="Both sides ran mine/core.py from the working tree"):
        both_sides(
            repository, tmp_path, f"import runpy; runpy.run_path({str(repository / 'mine/core.py')!r})"
        )
    write(repository, package("build/mine", "built"))
    with pytest.raises(wb.InputError, match="build/mine/__init__.py, which is built"):
        both_sides(repository, tmp_path, path=[repository / "build"])
