"""Typed columns mean the same in every format, and sheets and folders are read as people keep them."""

import shutil
import subprocess
import zipfile
from datetime import timedelta

import duckdb
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter

import workbench as wb
from tests.support import ROOT

K = np.arange(72)
TABLE = pd.DataFrame({"id": K // 4 + 1, "arm": K // 4 % 3 + 1.0, "x": (3 * np.sin(K * K)).round(2)})
TABLE["lag"] = pd.to_timedelta(np.array([0, 8, 24, 48])[K % 4], "h")
TABLE["day"] = pd.Timestamp("2024-02-20") + pd.to_timedelta(K * 7 % 30, "D")
TABLE["y"] = (TABLE["x"] + np.cos(K // 4) + np.sin(K**3.0)).round(3)
ARMS = {1: "a placebo", 2: "b low", 3: "c high"}
WORDS = TABLE.assign(arm=TABLE["arm"].map(ARMS))
MODEL = "y ~ arm + x + lag + day + (1 | id)"


def seconds(table, origin, unit=1):
    day = (table["day"] - pd.Timestamp("1970-01-01")).dt.days - np.datetime64(origin).astype(int)
    return table.assign(lag=table["lag"].dt.total_seconds(), day=day * 86_400.0 / unit)


def write_xlsx(path, clock="[h]:mm:ss"):
    """With each subject's ID and arm merged down its rows, a chart sheet, and two rows of summaries."""
    with xlsxwriter.Workbook(path) as book:
        sheet, forms = book.add_worksheet(), {3: clock, 4: "dd/mm/yyyy"}
        sheet.write_row(0, 0, WORDS.columns)
        for row, cells in enumerate(WORDS.itertuples(index=False), 1):
            for column, cell in enumerate(cells):
                if column in forms:
                    cell = cell / timedelta(days=1) if column == 3 else cell
                    sheet.write(row, column, cell, book.add_format({"num_format": forms[column]}))
                elif column > 1:
                    sheet.write(row, column, cell)
                elif row % 4 == 1:
                    sheet.merge_range(row, column, row + 3, column, cell, book.add_format())
        sheet.write_row(74, 0, ["Mean", None, 0.1, None, None, 0.2])
        sheet.write_row(75, 0, ["SD", None, 2.1, None, None, 2.4])
        (chart := book.add_chart({"type": "line"})).add_series({"values": "=Sheet1!$C$2:$C$9"})
        book.add_chartsheet().set_chart(chart)


WRITERS = {
    "a.csv": lambda path: WORDS.to_csv(path, index=False),
    "a.parquet": WORDS.to_parquet,
    "a.feather": WORDS.to_feather,
    "a.xlsx": write_xlsx,
    "clock.xlsx": lambda path: write_xlsx(path, "h:mm"),
    "a.sav": lambda path: pyreadstat.write_sav(
        seconds(TABLE, "1582-10-14"),
        path,
        variable_value_labels={"arm": ARMS},
        variable_format={"lag": "TIME8", "day": "ADATE10"},
    ),
    "a.dta": lambda path: pyreadstat.write_dta(
        seconds(TABLE, "1960-01-01", 86_400).assign(lag=TABLE["lag"] / pd.Timedelta(days=1)),
        path,
        variable_value_labels={"arm": ARMS},
        variable_format={"day": "%tdDD/NN/CCYY"},
    ),
    "a.xpt": lambda path: pyreadstat.write_xport(
        seconds(WORDS, "1960-01-01", 86_400), path, variable_format={"lag": "TIME8", "day": "YYMMDD10"}
    ),
}


def assert_same_fit(path):
    fit, expected = wb.lmm(MODEL, path), wb.lmm(MODEL, WORDS)
    assert fit.n_obs == 72
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The last 2 rows")
@pytest.mark.parametrize("name", WRITERS)
def test_one_table_gives_one_fit_in_every_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_same_fit(tmp_path / name)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_and_as_r_saves_it(tmp_path):
    seconds(WORDS, "1970-01-01", 86_400).to_csv(tmp_path / "a.csv")
    script = """d <- read.csv("a.csv"); d$day <- .Date(d$day); d$lag <- .difftime(d$lag / 86400, "days")
        saveRDS(d, "a.rds"); save(d, file = "a.RData", ascii = TRUE)
        saveRDS(list(d = d), "b.rds", compress = "bzip2")"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for name in ("a.rds", "a.RData", "b.rds"):
        assert_same_fit(tmp_path / name)


@pytest.mark.parametrize("name", ["typed_columns.RData", "typed_columns.rds"])
def test_the_columns_of_r(name):
    with pytest.warns(UserWarning, match="difftime in weeks"):
        table = wb.read_table(ROOT / "tests" / "fixtures" / name, missing="refused")
    assert table["id"].tolist() == list("112233") and table["big"].dropna().tolist()[:2] == [2**53 + 1, 2]
    assert table["arm"].cat.codes.tolist() == [0, 1, 2, -1, 0, -1] and table["arm"][2].code == 3
    assert (table["hours"].dropna() / pd.Timedelta(hours=1)).tolist() == [0, 8, 24, 48, 0.5]
    assert table["weeks"][1] == pd.Timedelta(days=14) and table["day"][2] == pd.Timestamp("2024-03-01")
    assert table["clock"][1] == pd.Timestamp("2024-07-01 11:00") and table["scaled"][0] == -2.5
    assert table["flag"].dtype == "boolean" and table["dose"].tolist()[:3] == ["lo", "hi", "NA"]
    assert table["town"].tolist()[:3] == ["Liège", "Łódź", "a?\tb"]
    for column, reason in {"outcome": "it is an R Surv", "never": "row 1 is infinite"}.items():
        with pytest.raises(wb.InputError, match=f"Column '{column}' cannot be read.*{reason}"):
            wb.make_panel(f"y ~ {column} + (1 | id)", table[1:])


def test_missing_codes_are_taken_out_before_labels_make_a_factor(tmp_path):
    table = pd.DataFrame({"arm": [1, 2, -99, 9], "sex": ["m", "f", "f", "m"]})
    labels = {"arm": {1: "placebo", 2: "drug", 9: "unknown"}, "sex": {"m": "man", "f": "woman"}}
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    read = wb.read_table(tmp_path / "a.sav", missing=[-99, 9]).assign(y=[1, 2, 4, 3], id=[1, 1, 2, 2])
    assert list(read["arm"].cat.categories) == ["placebo", "drug"] and read["arm"].isna().sum() == 2
    assert wb.make_panel("y ~ I(sex == 'f') + (1 | id)", read).x[:, 1].tolist() == [0, 1, 1, 0]


def test_a_doubtful_column_matters_only_to_a_model_that_uses_it(tmp_path):
    (path := tmp_path / "a.csv").write_text("id;y;cost\n1;2;1,234\n1;3;2,500\n2;5;1,000\n")
    assert wb.make_panel("y ~ (1 | id)", path).n_obs == 3
    with pytest.raises(wb.InputError, match="'cost' has '1,234'"):
        wb.make_panel("y ~ cost + (1 | id)", path)


def test_merged_cells_of_an_opendocument_sheet(tmp_path):
    def cell(value, more=""):
        kind = (
            f'"string"><text:p>{value}</text:p>'
            if isinstance(value, str)
            else f'"float" office:value="{value}">'
        )
        return f"<table:table-cell {more} office:value-type={kind}</table:table-cell>"

    merged, covered = 'table:number-rows-spanned="2"', "<table:covered-table-cell/>"
    rows = [cell("id") + cell("y"), cell(7, merged) + cell(1.5), covered + cell(2.5), cell(8) + cell(4)]
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    sheet = f'<office:spreadsheet><table:table table:name="s">{body}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>",
        )
    assert wb.read_table(tmp_path / "a.ods")["id"].tolist() == [7, 7, 8]


@pytest.mark.parametrize(
    "marks", [["Mean", "SD"], ["N"], ["average:", "St. Dev.", "n"], ["Min", "Max"], ["Count"]]
)
def test_last_rows_of_summaries_are_left_out(tmp_path, marks):
    (path := tmp_path / "a.csv").write_text(
        TABLE[["id", "x", "y"]].to_csv(index=False) + "".join(f"{m},1.5,2\n" for m in marks)
    )
    with pytest.warns(UserWarning, match=f"{marks[-1]!r}, (was|were) left out"):
        table = wb.read_table(path)
    assert len(table) == 72 and table["id"].dtype == np.int64


@pytest.mark.parametrize(
    "text", ["AB,1,Y\nSD,2,Y\nSD,3,Y\n", "AB,1,Y\nAB,2,Y\nMax,3,N\n", "A,1,mean\nB,2,low\nC,3,mean\n"]
)
def test_last_rows_of_data_are_kept(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(f"id,y,z\n{text}")
    assert len(wb.read_table(path)) == 3


def test_a_parquet_folder_keeps_its_columns_and_its_subjects_apart(tmp_path):
    folder = tmp_path / "wave=3" / "visits"
    for name, table in {"id=01/a.parquet": TABLE[["y"]][:4], "id=1/part-0": TABLE[["y", "x"]][4:9]}.items():
        (folder / name).parent.mkdir(parents=True)
        table.to_parquet(folder / name)
    (folder / "README.txt").write_text("An export.")
    table = wb.read_table(folder)
    assert list(table.columns) == ["y", "x", "id"] and table["x"].count() == 5
    assert table["id"].tolist() == ["01"] * 4 + ["1"] * 5


def test_a_database_that_is_open_is_named(tmp_path):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.from_df(TABLE[["id", "x", "y"]]).create("visits")
        with pytest.raises(wb.InputError, match="already open"):
            wb.blb("y ~ x + (1 | id)", tmp_path / "a.duckdb")


@pytest.mark.parametrize("version", [5, 8])
def test_each_data_set_of_a_transport_file_is_read_alone(tmp_path, version):
    tables = {"VISITS": TABLE[["x", "y"]], "PEOPLE": pd.DataFrame({"age": [40.0, 50.0]})}
    parts = []
    for name, table in tables.items():
        pyreadstat.write_xport(table, tmp_path / "one.xpt", table_name=name, file_format_version=version)
        parts.append((tmp_path / "one.xpt").read_bytes())
    (tmp_path / "both.xpt").write_bytes(parts[0] + parts[1][240:])  # without the library's header
    with pytest.raises(wb.InputError, match="holds 2 tables.*sheet=.*VISITS, PEOPLE"):
        wb.read_table(tmp_path / "both.xpt")
    for name, table in tables.items():
        pd.testing.assert_frame_equal(wb.read_table(tmp_path / "both.xpt", sheet=name.lower()), table)


def test_sas_formats_that_show_part_of_a_date_are_dates(tmp_path):
    units = {
        "DTMONYY7.": 86400,
        "E8601LX25.": 86400,
        "DEUDFDT.": 86400,
        "YEAR4.": 1,
        "WEEKU5.": 1,
        "QTR1.": 1,
    }
    table = pd.DataFrame({f"V{k}": [22000.0 * unit] for k, unit in enumerate(units.values())})
    pyreadstat.write_xport(table, tmp_path / "a.xpt", variable_format=dict(zip(table, units, strict=True)))
    assert set(wb.read_table(tmp_path / "a.xpt").iloc[0]) == {pd.Timestamp("2020-03-26")}


@pytest.mark.parametrize(
    "log", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/hoodie.properties"]
)
def test_a_table_with_a_log_of_versions_is_refused(tmp_path, log):
    table = tmp_path / "lake" / "visits"
    for file in (table / log, table / "site=1" / "part.parquet"):
        file.parent.mkdir(parents=True)
        TABLE.to_parquet(file)
    for folder in (table, table / "site=1", table.parent):
        with pytest.raises(wb.InputError, match="may include old rows"):
            wb.read_table(folder)


@pytest.mark.parametrize("from_1904", [False, True])
def test_long_durations_under_a_clocks_format(tmp_path, from_1904):
    def read(days):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"date_1904": from_1904}) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["id", "lag"])
            sheet.write_column(1, 0, range(len(days)))
            sheet.write_column(1, 1, days, book.add_format({"num_format": "h:mm"}))
        return (wb.read_table(tmp_path / "a.xlsx")["lag"] / pd.Timedelta(days=1)).tolist()

    assert read([0.25, 1, 58.5, 61, 400.5]) == [0.25, 1, 58.5, 61, 400.5]
    if not from_1904:
        with pytest.raises(wb.InputError, match="59 or 60 days"):
            read([0.25, 1, 60.5])


def test_a_column_that_r_took_from_arrow(tmp_path):
    words = (
        "A 3 263427 197888 5 UTF-8 787 1 238 2 1 262153 23 arrow::array_int_vector 2 1 262153 5 arrow 2 13 "
        "1 13 254 13 2 7 8 254 1026 1 262153 5 names 16 1 262153 1 n 1026 1 262153 5 class 16 1 262153 10 "
        "data.frame 1026 1 262153 9 row.names 13 2 NA -2 254 "
    )
    (tmp_path / "a.rds").write_bytes(words.replace(" ", "\n").encode())
    assert wb.read_table(tmp_path / "a.rds")["n"].tolist() == [7, 8]
