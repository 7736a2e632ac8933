import os
import statistics

import pytest

from workbench.study.code import modules


@pytest.fixture
def module(tmp_path, monkeypatch):
    """A file that counts as the workbench's own."""
    monkeypatch.setattr(modules, "PACKAGE", tmp_path)
    monkeypatch.setattr("sys.pycache_prefix", None)
    (tmp_path / "__pycache__").mkdir()
    (file := tmp_path / "module.py").write_text("import json\nx = 1\n")
    return file


def in_a_new_process(file):
    modules._parse_own.cache_clear()
    return modules.parse_file(file)


def test_a_kept_answer_is_used_until_the_source_changes(module, monkeypatch):
    first = in_a_new_process(module)
    with monkeypatch.context() as patch:
        patch.setattr(modules, "parse_source", None)
        assert in_a_new_process(module) == first
    module.write_text("import json\nx = 2\n")
    assert in_a_new_process(module).digest != first.digest
    module.write_text('"""Words."""\nimport json\nx = 1  # and more\n')
    assert in_a_new_process(module) == first


@pytest.mark.parametrize("damage", ["", "{", "[]", "null"])
def test_a_damaged_answer_is_replaced(module, damage):
    first = in_a_new_process(module)
    (note,) = module.parent.glob("__pycache__/*.json")
    note.write_text(damage)
    assert in_a_new_process(module) == first
    assert first.imports == ["json"]
    assert first.digest in note.read_text()


def test_a_package_is_installed_wherever_its_record_lists_it(tmp_path):
    (tmp_path / "library-1.0.dist-info").mkdir()
    (tmp_path / "library-1.0.dist-info" / "RECORD").write_text("library/__init__.py,sha256=x,1\n")
    (tmp_path / "editable.egg-info").mkdir()
    files = ["library/__init__.py", "library", "study.py", "editable/__init__.py"]
    assert [modules._is_users_path(str(tmp_path / file)) for file in files] == [False, False, True, True]


@pytest.mark.skipif(os.name == "nt", reason="a symbolic link needs a privilege")
def test_the_standard_library_is_not_the_users_under_another_name(tmp_path):
    (tmp_path / "opt").symlink_to(os.path.dirname(statistics.__file__))
    assert not modules._is_users_path(str(tmp_path / "opt" / "statistics.py"))
