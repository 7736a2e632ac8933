"""The fast reader gives the table of the general rules, whatever cell stands wherever."""

import random
import warnings

import pandas as pd
import pytest

import workbench as wb
from workbench.data.files import fast_text, read

STYLES = [
    lambda r: str(r.randrange(-5, 200)),
    lambda r: f"{r.gauss(0, 30):.2f}",
    lambda r: f"{r.uniform(10, 99):.3f}",
    lambda r: str(round(r.gauss(5, 1), 2)),
    lambda r: f"{r.randrange(9)}.0",
    lambda r: repr(r.gauss(0, 1e-6)),
    lambda r: r.choice(["drug", "placebo", '"a, b"', "None"]),
    lambda r: r.choice(["TRUE", "FALSE"]),
    lambda r: f"2024-01-{r.randrange(10, 30)}",
    lambda r: f"P{r.randrange(50)}",
    lambda r: "",
]
ODD = [
    "",
    "NA",
    "007",
    "-0",
    "+5",
    "1.10",
    "1.1",
    "1.234",
    "2.5",
    "1e3",
    "0x1F",
    " 4 ",
    "?",
    "late",
    "-99",
    "inf",
    "NAN",
]
ODD += ["12345678901234567", '"1,5"', '"1,234"', '"7"', "1 000", "é", "yes", "Mean", "5.", ".5"]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return wb.read_table(path, **options), [str(each.message) for each in said]
        except wb.InputError as error:
            return pd.DataFrame(), [str(error)]


def random_file(seed):
    r = random.Random(seed)
    styles = [STYLES[0], *r.choices(STYLES, k=r.randrange(2, 6))]
    rows = [[style(r) for style in styles] for _ in range(r.choice([3, 60, 150]))]
    for _ in range(r.choice([0, 1, 2, 4])):
        r.choice([rows[0], rows[-1], r.choice(rows)])[r.randrange(len(styles))] = r.choice(ODD)
    delimiter, comma = r.choice([(",", False), (",", False), ("\t", False), (";", False), (";", True)])
    lines = [delimiter.join(row) for row in [[f"c{k}" for k in range(len(styles))], *rows]]
    text = r.choice(["\n", "\r\n"]).join([*lines, ""])
    return text.replace(".", ",") if comma else text, r.choice([{}, {}, {"missing": "-99"}, {"decimal": "."}])


def test_random_files(tmp_path, monkeypatch, seeds=range(250)):
    monkeypatch.setattr(fast_text, "_MIN_BLOCK_BYTES", 700)
    monkeypatch.setattr(fast_text, "_BLOCK_BYTES_PER_COLUMN", 0)
    path, used = tmp_path / "table.csv", []

    def watched(*arguments):
        used.append((frame := fast_text.read_regular_text(*arguments)) is not None)
        return frame

    for seed in seeds:
        monkeypatch.setattr(fast_text, "_MANY_COLUMNS", 200 * (seed % 2))
        text, options = random_file(seed)
        path.write_bytes(text.encode())
        monkeypatch.setattr(read, "read_regular_text", lambda *_: None)
        expected, messages = outcome(path, **options)
        monkeypatch.setattr(read, "read_regular_text", watched)
        found, said = outcome(path, **options)
        assert said == messages, seed
        pd.testing.assert_frame_equal(found, expected, check_exact=True, obj=f"Seed {seed}")
    assert sum(used) > 0.75 * len(used)


@pytest.mark.parametrize("late", ["007", "late", "1.5"])
def test_an_odd_cell_in_the_last_block_changes_its_column_alone(tmp_path, late):
    (path := tmp_path / "table.csv").write_text("id,y\n" + "7,1.25\n" * 200_000 + f"{late},2.50\n7,1.00\n")
    table = wb.read_table(path)
    assert table["y"].dtype == float and str(table["id"].iloc[-2]) == late and table["id"].nunique() == 2


@pytest.mark.parametrize("cell", ["1.0e4", "1e2", "1E+03", "-1e2", "12e2"])
def test_an_exponent_makes_floats_though_it_is_as_long_as_an_integer(tmp_path, cell):
    (tmp_path / "a.csv").write_text(
        "id,dose,n\n" + "".join(f"{k},{cell if k % 2 else 5},7\n" for k in range(50))
    )
    table = wb.read_table(tmp_path / "a.csv")
    assert table.dtypes.tolist() == ["int64", "float64", "int64"]
    assert table["dose"][1] == float(cell)


@pytest.mark.parametrize(
    "late", ["1.10", "1.10 ", '"1.10"', "1,10", "late", " 7", "?", "007", "0x1F", "1" * 16]
)
@pytest.mark.parametrize("line", ["7;{}", "{};7"])
@pytest.mark.parametrize("mark", ".,")
def test_a_late_cell_among_plain_numbers_follows_the_general_rules(tmp_path, monkeypatch, late, line, mark):
    monkeypatch.setattr(fast_text, "_MIN_BLOCK_BYTES", 700)
    text = "n;id\n" + "10;1.1\n20;2.25\n30;3.0\n" * 200 + line.format(late)
    (path := tmp_path / "table.csv").write_text(text.replace(".", mark))
    found = wb.read_table(path)
    monkeypatch.setattr(read, "read_regular_text", lambda *_: None)
    pd.testing.assert_frame_equal(found, wb.read_table(path), check_exact=True)


def test_a_late_id_is_seen_when_the_delimiter_is_also_the_decimal_mark(tmp_path, monkeypatch):
    monkeypatch.setattr(fast_text, "_MIN_BLOCK_BYTES", 700)
    (path := tmp_path / "table.csv").write_text("y,id\n" + '"1,5",7\n' * 300 + "2,007\n")
    assert wb.read_table(path, decimal=",")["id"].unique().tolist() == ["7", "007"]
