"""On disk, in many small chunks, `blb` must give what it gives on the table that `read_table` makes."""

import gzip
import tempfile

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import workbench as wb
from workbench.data.sources import chunks, disk

FORMULA = "y ~ x2 + arm + (1 + z2 | id)"
OPTIONS = {"subsets": 2, "resamples": 10, "subset_size": 60}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(disk, "SMALL_TEXT", 0)
    monkeypatch.setattr(disk, "BATCH_VALUES", 4000)
    monkeypatch.setattr(chunks, "CHUNK_VALUES", 3000)
    monkeypatch.setattr(chunks, "CHUNK_CHARACTERS", 20_000)
    monkeypatch.setattr(chunks, "_SAMPLE_CELLS", 400)


@pytest.fixture(scope="module")
def table():
    """Shuffled, with gaps, and with a level that only the last rows have."""
    table = wb.simulate("lmm_normal", m=200, n_i=5, p=2)[0].to_frame().round(6)
    table["arm"] = np.where(table.id % 40 == 0, "a", np.where(table.id % 2, "b", "c"))
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index * 7 % 300, "D")
    table.loc[table.index % 37 == 0, "x2"] = np.nan
    table.loc[table.id == 3, "y"] = np.nan
    shuffled = table.sample(frac=1, random_state=1)
    return shuffled.sort_values("arm", key=lambda arm: arm == "a", kind="stable", ignore_index=True)


def assert_same(formula, path, table, reading=(), **options):
    on_disk = wb.blb(formula, path, **dict(reading), **OPTIONS, **options)
    in_memory = wb.blb(formula, table, **OPTIONS, **options)
    for name in ("terms", "n_obs", "n_subjects", "n_dropped", "notes"):
        assert getattr(on_disk, name) == getattr(in_memory, name)
    assert_allclose(on_disk.draws, in_memory.draws, rtol=1e-6, atol=1e-8)


def write_database(path, **tables):
    with duckdb.connect(path) as connection:
        for name, frame in tables.items():
            connection.from_df(frame).create(f'"{name.replace(chr(34), 2 * chr(34))}"')


@pytest.mark.parametrize("kind", ["csv", "parquet", "folder", "duckdb"])
def test_each_kind_of_file(table, tmp_path, kind):
    path = tmp_path / f"it's [a] *; --.{kind}"
    writers = {"csv": table.to_csv, "parquet": table.to_parquet}
    writers["folder"] = lambda path: table.to_parquet(path, partition_cols=["arm"])
    writers["duckdb"] = lambda path: write_database(path, visits=table)
    writers[kind](path)
    assert_same(FORMULA, path, table)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ scale(x2) + poly(z2, 2) + (1 | id)",
        "y ~ bs(x2, df = 4) + center(z2):arm + (1 | id)",
        "y ~ cut(x2, c(-9, 0, 2.5, 9)) + factor(z2 > 0) + (1 | id)",
        "y ~ day + I(day^2) + (1 + day | id)",
    ],
)
def test_levels_and_transforms_are_those_of_all_rows(table, tmp_path, formula):
    table.to_parquet(path := tmp_path / "visits.parquet")
    assert_same(formula, path, table)


def test_wiser_and_the_parametric_bootstrap(table, tmp_path):
    table.to_parquet(path := tmp_path / "visits.parquet")
    assert_same(FORMULA, path, table, estimator="wiser", variance="~ x2")
    assert_same(FORMULA, path, table, parametric=True)


def test_a_categorical_keeps_its_order(table, tmp_path):
    table = table.assign(arm=pd.Categorical(table.arm, ["c", "unused", "a", "b"]))
    table.to_parquet(path := tmp_path / "visits.parquet")
    assert_same(FORMULA, path, table)


def messy(table, form):
    if form == "european":
        text = table.to_csv(sep=";", decimal=",", na_rep=".", date_format="%d.%m.%Y", index=False)
        return ("Étude des visites\n\n" + text).encode("cp1252")
    if form == "utf-16":
        return table.to_csv(sep="\t", na_rep="NA").replace("\n", "\r\n").encode("utf-16")
    if form == "padded":
        return (
            table.to_csv(index=False).replace(",", " , ").replace("\n5", "\n\n,,,,,\n5").encode("utf-8-sig")
        )
    if form == "zeros":
        return (
            table.assign(id=[f"00{each - 100}" if each > 100 else each for each in table.id])
            .to_csv()
            .encode()
        )
    return gzip.compress(table.assign(note='two\n"lines"').to_csv().encode())


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("form", ["european", "utf-16", "padded", "zeros", "gzip"])
def test_messy_text_is_read_as_read_table_reads_it(table, tmp_path, form):
    (path := tmp_path / "visits.csv").write_bytes(messy(table, form))
    assert_same("y ~ x2 + arm + day + (1 | id)", path, wb.read_table(path))


def test_reading_options(table, tmp_path):
    table.fillna({"x2": -99, "y": -99}).to_csv(path := tmp_path / "visits.csv")
    assert_same(FORMULA, path, table, reading={"missing": "-99"})


def test_odd_names_stay_names(table, tmp_path):
    odd = table.rename(columns={"x2": 'a"; DROP TABLE t; --', "id": "subject.id", "z2": "é '"})
    formula = """y ~ `a"; DROP TABLE t; --` + (1 + `é '` | subject.id)"""
    write_database(path := tmp_path / "study.db", **{'my "visits"': odd, "t": table})
    assert_same(formula, path, odd, reading={"table": 'my "visits"'})
    with pytest.raises(wb.InputError, match="Give table="):
        wb.blb(formula, path)
    odd.to_parquet(path := tmp_path / "visits.parquet")
    assert_same(formula, path, odd)


def test_duckdb_reaches_nothing_outside_its_database(table, tmp_path):
    table.to_csv(outside := tmp_path / "outside.csv")
    with chunks.connect() as connection:
        settings = dict(connection.execute("SELECT name, value FROM duckdb_settings()").fetchall())
        assert settings["autoinstall_known_extensions"] == settings["autoload_known_extensions"] == "false"
        with pytest.raises(duckdb.PermissionException):
            connection.execute("FROM read_csv(?)", [str(outside)])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ stray + (1 | id)", "'oops' in row 901"),
        ("y ~ log(late) + (1 | id)", "in row 902"),
        ("y ~ x22 + (1 | id)", "Did you mean 'x2'"),
        ("y ~ empty + (1 | id)", "'empty' is missing"),
        ("y ~ I(z2 - np.flip(z2)) + (1 | id)", "depends on other rows"),
        ("y ~ z2 + offset(x2) + (1 | id)", "offset"),
        ("y ~ z2 + I(2 * z2) + (1 | id)", "collinear"),
    ],
)
def test_refusals_leave_nothing_behind(table, tmp_path, monkeypatch, formula, message):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    stray, late = table.z2.astype(str).mask(table.index == 900, "oops"), 1.0 * (table.index != 901)
    table.assign(stray=stray, late=late * np.exp(table.z2), empty=np.nan).to_csv(
        path := tmp_path / "visits.csv"
    )
    with pytest.raises(wb.InputError, match=message):
        wb.blb(formula, path)
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_files(table, tmp_path):
    (path := tmp_path / "visits.parquet").write_bytes(table.to_parquet()[:5000])
    with pytest.raises(wb.InputError, match="Cannot read"):
        wb.blb(FORMULA, path)
    (path := tmp_path / "visits.csv").write_text(table.to_csv(index=False) + "Total,1,2,3,b,\n")
    with pytest.raises(wb.InputError, match="Total"):
        wb.blb(FORMULA, path)


def test_a_small_file_is_simply_read(table, tmp_path, monkeypatch):
    monkeypatch.undo()
    table.to_csv(path := tmp_path / "visits.csv")
    assert_same(FORMULA, path, table)
