"""Set up .venv and run the project's tasks, with nothing but Python. The Makefile calls this too.

python tasks.py quickstart   install, and run the WiSER study at quick scale
python tasks.py test         install with all extras, and run the tests
python tasks.py install      only install, with all extras
python tasks.py lowest       install the lowest declared versions elsewhere, and run a study and a fit
"""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
EXTRAS = "workflow,cluster,formats,peers,docs,dev"
# Building these from source needs compilers and a long time, so pip must find wheels for them.
COMPILED = (
    "numba,llvmlite,numpy,scipy,pandas,pyarrow,duckdb,matplotlib,contourpy,pillow,pyreadstat,statsmodels"
)


def python_in(environment: Path) -> Path:
    """The environment's Python. The environment is made if it does not exist."""
    python = environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        run(sys.executable, "-m", "venv", environment)
    return python


def run(*command: object, folder: Path = ROOT) -> None:
    """Run a command. If it fails, this script exits with the same code."""
    done = subprocess.run([str(word) for word in command], cwd=folder)
    if done.returncode:
        sys.exit(done.returncode)


def pip_command(python: Path, *arguments: object) -> list[str]:
    options = ["--quiet", "--disable-pip-version-check", "--only-binary", COMPILED]
    return [str(word) for word in (python, "-m", "pip", "install", *options, *arguments)]


def install(extras: str = EXTRAS) -> Path:
    """Install at the versions of pins.txt, or within the declared ranges where those have no wheels."""
    python = python_in(VENV)
    # A stamp holds the hash of the requirements as they were at the last install, so we can skip the next.
    core_stamp = VENV / ".core"
    stamp = VENV / ".extras" if extras else core_stamp
    current_hash = requirements_hash()
    if stamp.exists() and stamp.read_text() == current_hash:
        return python

    print("Installing the workbench in .venv; this takes a minute or two.", flush=True)
    command = pip_command(python, "--editable", f".[{extras}]" if extras else ".")
    pinned = subprocess.run([*command, "--constraint", "pins.txt"], cwd=ROOT, capture_output=True)
    if pinned.returncode:
        lines = pinned.stderr.decode(errors="replace").splitlines()
        first_error = next((line for line in lines if line.startswith("ERROR")), "")
        print(first_error)
        print(
            "The versions in pins.txt could not be installed: they may have no wheels for this Python or "
            "system. Going on with the version ranges in pyproject.toml.",
            flush=True,
        )
        run(*command)
    stamp.write_text(current_hash)
    core_stamp.write_text(current_hash)  # an install with extras includes the core
    return python


def requirements_hash() -> str:
    contents = (ROOT / "pyproject.toml").read_bytes() + (ROOT / "pins.txt").read_bytes()
    return hashlib.sha256(contents).hexdigest()


def quickstart() -> None:
    run(install(extras=""), "-m", "workbench", "run", "wiser_accuracy", "scale=quick")


def test() -> None:
    run(install(), "-m", "pytest", "--numprocesses", 2, "--dist", "loadfile")


def lowest() -> None:
    """Check the lower bounds of pyproject.toml: install exactly those versions, and try some commands."""
    import tomllib  # here, so that a Python older than 3.11 gets as far as the message below

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["formats"]]
    lowest_versions = [requirement.replace(">=", "==") for requirement in declared]
    sleepstudy = ROOT / "workbench" / "data" / "examples" / "sleepstudy.csv"
    commands: list[list[object]] = [
        ["run", "--help"],
        ["fit", "lmm", sleepstudy, "Reaction ~ Days + (1 + Days | Subject)", "--plot", "fit.png"],
        ["new", "my_study"],
        ["run", "my_study", "scale=smoke"],
    ]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        python = python_in(folder / "environment")
        run(*pip_command(python, "--no-compile", ROOT, *lowest_versions))
        for arguments in commands:
            run(python, "-m", "workbench", *arguments, folder=folder)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("Python 3.11 or later is needed, as in: make PYTHON=python3.11")
    tasks = {task.__name__: task for task in (quickstart, test, install, lowest)}
    if len(sys.argv) != 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]]()
