"""`workbench compile` leaves no kernel for a later fit to compile."""

import os
import subprocess
import sys

# In a new process, so that no other test has called a kernel. One that only other kernels call is compiled
# with them, so it is enough to reach those that Python code imports.
UNREACHED = """
import ast, importlib, pathlib
import numba, workbench
from workbench.cli.compile import compile_command

compile_command(jobs=1)
package = pathlib.Path(workbench.__file__).parent
for path in package.rglob("*.py"):
    parts = path.relative_to(package.parent).with_suffix("").parts
    if "kernels" in parts or parts[-1].startswith("__"):
        continue
    used = dict(vars(importlib.import_module(".".join(parts))))
    for node in ast.walk(ast.parse(path.read_bytes())):  # some are imported inside a function
        if isinstance(node, ast.ImportFrom) and node.module.startswith("workbench.kernels"):
            module = importlib.import_module(node.module)
            used |= {alias.name: getattr(module, alias.name) for alias in node.names}
    for name, value in used.items():
        if numba.extending.is_jitted(value) and not value.targetoptions.get("no_cpython_wrapper"):
            print("reached" if value.signatures else "missed", path.relative_to(package), name)
"""


def test_every_kernel_is_reached():
    done = subprocess.run([sys.executable, "-c", UNREACHED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert sum(line.startswith("reached") for line in lines) > 50
    assert not {line for line in lines if line.startswith("missed")}


def test_it_is_refused_where_nothing_can_be_kept():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-m", "workbench", "compile"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 2 and "NUMBA_CACHE_DIR" in done.stderr


def test_no_processes_is_refused(cli):
    code, _, err = cli("compile", "--jobs", 0)
    assert code == 2 and "jobs" in err
