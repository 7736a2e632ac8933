"""Whatever is edited, and however a method reaches it, a resumed study equals a fresh one."""

import os
import random
import subprocess
import sys
from functools import partial

import pytest
import yaml
from pandas.testing import assert_frame_equal

import workbench as wb
from tests.studies import edit
from tests.study.code import tangled
from workbench.study.code.fingerprint import Fingerprinter
from workbench.study.code.loading import load_code
from workbench.study.planning.config import load_source
from workbench.study.planning.plan import make_plan
from workbench.study.plugins import METHODS

ONES = dict.fromkeys(tangled.METHODS, 1)


def write_study(folder, numbers=ONES, sendable=False):
    tangled.write(folder, numbers, sendable)
    (folder / "study.yaml").write_text(yaml.safe_dump({"code": "study.py", **tangled.STUDY}))
    return folder


def keys(folder, methods=tangled.METHODS):
    return {unit.method: unit.key for unit in make_plan(load_source(folder, [], {"methods": methods})).units}


def values(summary):
    return dict(zip(summary["method"], summary["value"], strict=True))


def test_the_hash_alone_notices_each_edit(tmp_path):
    def hashes(numbers, names):
        load_code(write_study(tmp_path, numbers), ["study.py"])
        return {name: Fingerprinter()(METHODS[name].function) for name in names}

    before = hashes(ONES, ONES)
    assert not [name for name in ONES if hashes(ONES | {name: 2}, [name])[name] == before[name]]


@pytest.mark.parametrize("methods", [tangled.SENDABLE, tangled.METHODS], ids=["workers", "own process"])
def test_after_random_edits_a_resumed_study_equals_a_fresh_one(tmp_path, methods, capsys):
    rng, numbers, study = random.Random(20), dict(ONES), tmp_path / "study"
    for _ in range(3):
        numbers |= {name: rng.randint(1, 8) for name in rng.sample(tangled.METHODS, rng.randint(1, 20))}
        write_study(study, numbers, sendable=methods == tangled.SENDABLE)
        resumed = wb.run_study(study, methods=methods, out=tmp_path / "resumed")
        right = {name: numbers[name] for name in methods}
        assert values(resumed.summary) == right, resumed.fits.query("status != 'ok'").message.tolist()
    assert_frame_equal(resumed.summary, wb.run_study(study, methods=methods, out=tmp_path / "fresh").summary)
    assert ("runs in this process" in capsys.readouterr().err) == (methods == tangled.METHODS)


def test_an_edit_to_one_plain_method_leaves_the_others(tmp_path):
    before = keys(write_study(tmp_path))
    edit(tmp_path / "study.py", "float(CONSTANT)", "float(CONSTANT + 1)")
    after = keys(tmp_path)
    dynamic = {"evaluated", "subclass", "globals", "this_module", "import_module"}
    opaque = tangled.UNCOPYABLE
    assert {name for name in before if after[name] != before[name]} == {"constant", *dynamic, *opaque}


def test_comments_and_a_move_of_the_folder_change_no_key(tmp_path):
    before = keys(write_study(tmp_path / "here"))
    for file in write_study(tmp_path / "there").rglob("*.py"):
        file.write_text('"""A docstring."""\n# A comment.\n' + file.read_text())
    assert keys(tmp_path / "there") == before


def test_the_name_of_a_keyword_counts(tmp_path):
    write_study(tmp_path)
    edit(tmp_path / "study.py", "float(CONSTANT)", "len(dict(a=1))")
    before = keys(tmp_path, ["constant"])
    edit(tmp_path / "study.py", "dict(a=1)", "dict(b=1)")
    assert keys(tmp_path, ["constant"]) != before


# What a worker does, without the cost of a whole run.
SEND = f"""
print("top level")
if __name__ == "__main__":
    from workbench.study.planning.config import load_source
    from workbench.study.planning.plan import make_plan
    from workbench.study.running.pickling import pickle_with_code
    def send():
        plan = make_plan(load_source({tangled.STUDY | {"methods": tangled.SENDABLE}!r}))
        sys.stderr.buffer.write(pickle_with_code(plan.spec, plan.code))
    send()
"""
RECEIVE = """
import pickle, sys
methods = pickle.load(sys.stdin.buffer).methods
print({name: int(method.function(None)["t"]) for name, method in methods.items() if name != "jitted"})
"""
NOTEBOOK = f"_ih = [open('study.py').read(), {SEND!r}]\nfor _ in _ih: exec(_)"


@pytest.mark.parametrize("arguments", [["script.py"], ["-c", NOTEBOOK]], ids=["script", "notebook"])
def test_the_same_code_travels_from_a_script_and_a_notebook(tmp_path, arguments):
    numbers = {name: 1 + k % 8 for k, name in enumerate(tangled.METHODS)}
    tangled.write(tmp_path, numbers, sendable=True)
    (tmp_path / "script.py").write_text((tmp_path / "study.py").read_text() + SEND)
    run = partial(subprocess.run, cwd=tmp_path, capture_output=True, env=os.environ | {"PYTHONSAFEPATH": ""})
    sent = run([sys.executable, "-Wignore", *arguments])
    assert sent.returncode == 0, sent.stderr
    for file in set(tmp_path.rglob("*.py")) - {tmp_path / "elsewhere.py"}:  # imported by a computed name
        file.unlink()
    received = run([sys.executable, "-c", RECEIVE], input=sent.stderr)
    numbers = {name: numbers[name] for name in tangled.SENDABLE if name != "jitted"}
    assert received.stdout.decode().strip() == str(numbers), received.stderr


def test_a_module_imported_from_disk_finds_all_of_those_that_were_sent(tmp_path, capsys):
    study = write_study(tmp_path, sendable=True)
    results = wb.run_study(study, methods=["relative", "import_module"], out=tmp_path / "out")
    assert values(results.summary) == {"relative": 1, "import_module": 1}
    assert "runs in this process" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "body",
    [
        "sys.path.append(str(Path(__file__).parent / 'lib')); import far; return far.K",
        "return pkgutil.resolve_name('near:K')",
    ],
)
def test_a_module_that_is_found_only_during_the_call_counts(tmp_path, body):
    (tmp_path / "lib").mkdir()
    head = "import pkgutil, sys\nfrom pathlib import Path\n"
    (tmp_path / "study.py").write_text(f"{head}def finder(data):\n    {body}\n")
    hashes = set()
    for number in (1, 2):
        for file in ("lib/far.py", "near.py"):
            (tmp_path / file).write_text(f"K = {number}")
        hashes.add(Fingerprinter()(load_code(tmp_path, ["study.py"])[0].finder))
    assert len(hashes) == 2
