"""The cache of machine code, tried on a copy of jit.py with two small kernels."""

import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest

from workbench.kernels import jit

CALLEE = "from workbench.kernels.jit import kernel\n@kernel\ndef step(x):\n    return x + 1\n"
CALLER = """from workbench.kernels.jit import kernel
from workbench.kernels.callee import step
@kernel
def twice(x):
    return step(step(x))
"""
START = """
from pathlib import Path
from workbench.kernels import jit, callee
compiled = []
jit.on_compile(lambda: compiled.append(1))
def edit():
    file = Path(callee.__file__)
    file.write_text(file.read_text().replace("x + 1", "x + 100"))
"""
CALL = "from workbench.kernels.caller import twice\nprint(twice(0), bool(compiled))"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    kernels = tmp_path / "workbench" / "kernels"
    kernels.mkdir(parents=True)
    (kernels.parent / "__init__.py").touch()
    shutil.copy(jit.__file__, kernels)
    (kernels / "callee.py").write_text(CALLEE)
    (kernels / "caller.py").write_text(CALLER)

    def run(*parts):
        script = "\n".join(map(textwrap.dedent, [START, *parts]))
        done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.mark.parametrize("before", ["import workbench.kernels.caller", ""])
def test_an_edit_under_a_live_session_leaves_no_stale_code(run, before):
    assert run(before, "edit()", CALL) == "2 True"
    assert run(CALL) == "200 True"


def test_a_full_disk_fails_no_call_and_leaves_no_stale_code(run):
    full = """
        def full(*_):
            raise OSError(28, "No space left on device")
        jit._Index._save_data = full
    """
    assert run(CALL, "edit()") == "2 True"
    assert run(full, CALL) == "200 True"
    assert run(CALL) == "200 True"
    assert run(CALL) == "200 False"


def test_a_kernel_runs_with_nowhere_to_write(run, tmp_path, monkeypatch):
    (blocked := tmp_path / "workbench" / "kernels" / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked / "home"))
    assert run(CALL) == "2 True"


def test_writers_at_the_same_time_lose_no_entry(tmp_path):
    def index():
        return jit._Index(str(tmp_path), "kernel", "stamp")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: index().save(key, f"code {key}"), range(24)))
    assert [index().load(key) for key in range(24)] == [f"code {key}" for key in range(24)]
    (tmp_path / "kernel.nbi").write_bytes(b"cut short")
    assert index().load(0) is None
    index().save(0, "again")
    assert index().load(0) == "again"
