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
    if code := subprocess.run([str(each) for each in command], cwd=folder).returncode:
        sys.exit(code)


def pip_install(python: Path, *arguments: object) -> list[str]:
    options = ["--quiet", "--disable-pip-version-check", "--only-binary", COMPILED]
    return [str(each) for each in (python, "-m", "pip", "install", *options, *arguments)]


def install(extras: str = EXTRAS) -> Path:
    """Install at the versions of pins.txt, or within the declared ranges where those have no wheels."""
    python, stamp = python_in(VENV), VENV / (".extras" if extras else ".core")
    wanted = hashlib.sha256(b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "pins.txt")))
    if stamp.exists() and stamp.read_text() == wanted.hexdigest():
        return python
    print("Installing the workbench in .venv; this takes a minute or two.", flush=True)
    command = pip_install(python, "--editable", f".[{extras}]" if extras else ".")
    pinned = subprocess.run([*command, "--constraint", "pins.txt"], cwd=ROOT, capture_output=True)
    if pinned.returncode:
        said = pinned.stderr.decode(errors="replace").splitlines()
        print(*[line for line in said if line.startswith("ERROR")][:1], sep="\n")
        print(
            "The versions in pins.txt could not be installed: they may have no wheels for this Python or "
            "system. Going on with the version ranges in pyproject.toml.",
            flush=True,
        )
        run(*command)
    for each in (stamp, VENV / ".core"):
        each.write_text(wanted.hexdigest())
    return python


def quickstart() -> None:
    run(install(""), "-m", "workbench", "run", "wiser_accuracy", "scale=quick")


def test() -> None:
    run(install(), "-m", "pytest", "--numprocesses", 2, "--dist", "loadfile")


def lowest() -> None:
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["formats"]]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python = python_in(folder / "environment")
        run(*pip_install(python, "--no-compile", ROOT, *(each.replace(">=", "==") for each in declared)))
        sleep = ROOT / "workbench" / "data" / "examples" / "sleepstudy.csv"
        for arguments in (
            ["run", "--help"],
            ["fit", "lmm", sleep, "Reaction ~ Days + (1 + Days | Subject)", "--plot", "fit.png"],
            ["new", "my_study"],
            ["run", "my_study", "scale=smoke"],
        ):
            run(python, "-m", "workbench", *arguments, folder=folder)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("Python 3.11 or later is needed, as in: make PYTHON=python3.11")
    tasks = {task.__name__: task for task in (quickstart, test, install, lowest)}
    if len(sys.argv) != 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]]()
