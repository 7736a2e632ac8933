"""The report's page in a real browser, from a file, with scripts on and off."""

import os
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest

from workbench.report.outputs import DrawnOutput
from workbench.report.page import render_page
from workbench.report.tables import AnnotatedTable

webdriver = pytest.importorskip("selenium.webdriver")
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="Chromium or ChromeDriver is not installed")

FLAGS = "headless disable-gpu disable-quic no-first-run"
FLAGS += " disable-background-networking disable-component-update disable-sync"
BIASES = ["10.00 (0.10)", "-2.00 (0.10)*", "–†", "9.00 (0.10)", "-11.00 (0.10)", "0.50 (0.10) [3.00]"]
TABLE = pd.DataFrame(
    {"nᵢ": [10] * 3 + [100] * 3 + [2] * 6, "Method": ["Mixed model", "<b>", "gee"] * 4, "Bias": BIASES * 2}
)


@pytest.fixture
def page(toy_results, tmp_path):
    shown = [DrawnOutput("table", "long", "A long table.", AnnotatedTable(TABLE, ["† A note."]))]
    (tmp_path / "report.html").write_text(render_page(toy_results, shown, []), encoding="utf-8")
    return tmp_path / "report.html"


@contextmanager
def opened(page, scripts):
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS.split(), f"user-data-dir={page.parent / 'profile'}", *["no-sandbox"] * as_root]:
        options.add_argument(f"--{flag}")
    if not scripts:
        options.add_experimental_option("prefs", {"profile.managed_default_content_settings.javascript": 2})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        browser.get(page.as_uri())
        yield browser


def column(browser, k):
    """The text of the cells that can be seen."""
    cells = browser.find_elements("css selector", f"#long tbody td:nth-child({k})")
    return list(filter(None, (cell.text for cell in cells)))


def test_a_long_table_sorts_and_filters(page):
    with opened(page, scripts=True) as browser:
        sort = browser.find_elements("css selector", "#long th button")[2]
        rising = [BIASES[k] for k in (4, 1, 5, 3, 0) for _ in range(2)]
        for expected in (rising + ["–†"] * 2, rising[::-1] + ["–†"] * 2, BIASES * 2):
            sort.click()
            assert column(browser, 3) == expected
        box = browser.find_element("css selector", "#long input")
        for typed, expected in {
            "MIXED": "10 100 2 2",
            "n_i = 10": "10 10 10",
            "ni=2 method=mixed_model": "2 2",
        }.items():
            box.clear()
            box.send_keys(typed)
            assert column(browser, 1) == expected.split()
        assert browser.find_element("css selector", "#long output").text == "2 of 12 rows"
        assert not browser.get_log("browser")


def test_the_page_reads_with_scripts_off(page):
    with opened(page, scripts=False) as browser:
        assert column(browser, 3) == BIASES * 2 and column(browser, 2)[1] == "<b>"
        assert "† A note." in browser.find_element("id", "long").text
        assert not browser.find_elements("css selector", "input, button")
