"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs" / "studies" / "tutorial.md"


def blocks(page):
    """Each block marked `python` or `sh`. Others, such as `text`, only show a form."""
    return re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def run_commands(script, cli):
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("workbench "):
            code, _, err = cli(*shlex.split(line, comments=True)[1:])
            assert code == 0, f"{line}\n{err}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty folder, as a reader who pastes an example has."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p != TUTORIAL], ids=lambda page: page.stem
)
def test_the_examples_run(page, folder, cli):
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        exec(compile(code, page, "exec"), names) if language == "python" else run_commands(code, cli)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    without_code = re.sub(r"`.*?`", "", prose(page), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", without_code):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
