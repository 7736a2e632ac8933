import pytest

from workbench.study.planning import syntax


@pytest.fixture
def module(tmp_path, monkeypatch):
    """A file that counts as the workbench's own."""
    monkeypatch.setattr(syntax, "PACKAGE", tmp_path)
    monkeypatch.setattr("sys.pycache_prefix", None)
    (tmp_path / "__pycache__").mkdir()
    (file := tmp_path / "module.py").write_text("import json\nx = 1\n")
    return file


def in_a_new_process(file):
    syntax._kept.cache_clear()
    return syntax.syntax_of(file)


def test_a_kept_answer_is_used_until_the_source_changes(module, monkeypatch):
    first = in_a_new_process(module)
    with monkeypatch.context() as patch:
        patch.setattr(syntax, "_parse", None)
        assert in_a_new_process(module) == first
    module.write_text("import json\nx = 2\n")
    assert in_a_new_process(module).tree != first.tree
    module.write_text('"""Words."""\nimport json\nx = 1  # and more\n')
    assert in_a_new_process(module) == first


@pytest.mark.parametrize("damage", ["", "{", "[]", "null"])
def test_a_damaged_answer_is_replaced(module, damage):
    first = in_a_new_process(module)
    (note,) = module.parent.glob("__pycache__/*.json")
    note.write_text(damage)
    assert in_a_new_process(module) == first
    assert first.imports == ["json"]
    assert first.tree in note.read_text()
