import bz2
import gzip
import lzma
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import workbench as wb
from tests.support import EXAMPLES, ROOT
from workbench.data.files.delimited import sniff

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pd.read_csv(EXAMPLES / "dietox.csv").head(120)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
MODEL = "Weight ~ Time + Cu + (1 | Pig)"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return wb.read_table(path, **options)

    return write_and_read


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False)


MESSY = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "Windows line ends": TEXT.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands points": re.sub(r"(?m)^(\d)", r"\1.", EUROPEAN),
    "thousands spaces": re.sub(r"(?m)^(\d)", "\\1\u00a0", EUROPEAN),
    "bars": TEXT.replace(",", "|"),
    "aligned": CLEAN.to_string(index=False),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Growth of pigs\n\n" + TEXT,
    "title with commas": "Pigs, copper, vitamin E, growth, Denmark\n" + TEXT,
    "title with more commas": "Pigs,copper,vitamin E,growth,Denmark,all\n" + TEXT,
    "padded title": "Growth of pigs;;;;\nExported;2024-01-05;;;\nRows;120;;;\n;;;;\n" + EUROPEAN,
    "comments": f"# made by a script\n{HEADER}\n# first batch\n{BODY}",
    "group names": "Animal,,Measures,Diet,\n" + TEXT,
    "empty rows": f"\n{HEADER}\n\n,,,,\n  \n{BODY},,,,\n\n",
    "padded cells": TEXT.replace(",", " ,\u00a0").replace("\n", " \n"),
    "space before quotes": re.sub(r",(Cu\d*)", r', "\1"', TEXT),
    "spare delimiters": TEXT.replace("\n", ",\n"),
    "spare delimiters below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty first column": re.sub(r"(?m)^(?=.)", ",", TEXT),
    "write.csv": CLEAN.to_csv(quoting=2),
    "write.table": CLEAN.to_csv(sep=" ", index_label=False, quoting=2),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(EUROPEAN.encode("utf-16")),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", MESSY)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form):
    assert_clean(read(MESSY[form]))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (f"{HEADER}\n,weeks,kg,,\n{BODY}", "taken for units"),
        (TEXT + "\nSource: a farm\n", "note at line 123"),
        (TEXT + "Total,780,7000.5,,\n", "last row"),
    ],
)
def test_a_row_that_is_not_data_is_left_out_aloud(read, content, warning):
    with pytest.warns(UserWarning, match=warning):
        assert_clean(read(content))


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(UserWarning, match="read as cp1252. If 'Größe' looks wrong"):
        assert "Größe" in read(TEXT.replace("Weight", "Größe").encode("cp1252"))
    assert "Вес" in read(TEXT.replace("Weight", "Вес").encode("cp1251"), encoding="cp1251")


@pytest.mark.parametrize("mark", ["", "NA", ".", " . ", "N/A", "#N/A", "NaN", "NULL", "-", "None"])
def test_marks_of_a_missing_number(read, mark):
    assert read(f"id,y\na,1.5\nb,{mark}\nc,2\n").y.isna().tolist() == [False, True, False]


def test_further_marks_are_given_and_none_may_be_a_level(read):
    table = read("y,drug\n-99.0,None\n1.5,refused\nrefused,A\n", missing=["-99", "refused"])
    assert table.y.isna().tolist() == [True, False, True]
    assert table.drug.dropna().tolist() == ["None", "A"]


@pytest.mark.parametrize("ids", [("007", "7"), ("1.1", "1.10"), ("9007199254740992", "9007199254740993")])
def test_ids_that_are_equal_as_numbers_stay_apart(read, ids):
    table = read("id,y\n{},1\n{},2\n,3\n".format(*ids))
    assert tuple(wb.make_panel("y ~ (1 | id)", table).subjects) == ids


@pytest.mark.parametrize("text", [TEXT, EUROPEAN])
def test_a_stray_word_is_reported_with_its_row_if_its_column_is_used(read, text):
    table = read(re.sub("36[.,]5", "sick", text, count=1))
    with pytest.raises(
        wb.InputError, match="'Weight' has 'sick' in row 3 of the data, which is not a number. "
    ):
        wb.make_panel("Time ~ Weight + (1 | Pig)", table)
    assert wb.make_panel("Time ~ Cu + (1 | Pig)", table).n_obs == 120


def test_truth_values_and_answers_in_any_case(read):
    table = read("a,b,c\nTRUE,Yes,1\nfalse,no,2\nTrue,yes,3\n")
    assert table.a.tolist() == [True, False, True]
    assert table.b.tolist() == ["yes", "no", "yes"]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y-%m-%dT%H:%M:%SZ",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y %H:%M",
        "%d%b%Y",
        "%b %d, %Y",
    ],
)
def test_dates_as_the_time_column(read, form):
    days = pd.Timestamp("2024-02-25") + pd.to_timedelta(CLEAN.Time, "D")
    table = read(CLEAN.assign(Time=days.dt.strftime(form)).to_csv(index=False))
    np.testing.assert_array_equal(wb.make_panel(MODEL, table, time="Time").time, CLEAN.Time - 1)
    table = read(CLEAN.assign(Time=days.dt.strftime(form).mask(CLEAN.index == 8, "soon")).to_csv(index=False))
    with pytest.raises(wb.InputError, match="'soon' in row 9"):
        wb.make_panel(MODEL, table)


def test_dates_with_two_readings_need_their_format(read):
    text = CLEAN.assign(Time=CLEAN.Time.map("{:02}/03/2024".format)).to_csv(index=False)
    with pytest.raises(wb.InputError, match="'01/03/2024' in row 1 .* date_format="):
        wb.make_panel(MODEL, read(text))
    panel = wb.make_panel(MODEL, read(text, date_format="%d/%m/%Y"), time="Time")
    np.testing.assert_array_equal(panel.time, CLEAN.Time - 1)


def test_numbers_with_two_readings_need_their_decimal_mark(read):
    text = "id;y\n1;1,234\n2;15,000\n"
    with pytest.raises(wb.InputError, match="'1,234' in row 1 .* 1.234 or 1234. Give decimal="):
        read(text)
    with pytest.raises(wb.InputError, match="'250.123' in row 2"):
        read("id;y\n1;249,56\n2;250.123\n")
    assert read("id;y\n1;1.249,56\n2;250.123\n").y.tolist() == [1249.56, 250123]
    assert read(text, decimal=",").y.tolist() == [1.234, 15]
    assert read(text, decimal=".").y.tolist() == [1234, 15000]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows"),
        ("1,2\n3,4\n", {}, "no header"),
        (TEXT + "4601,13,99,5,Cu000,Evit000\n", {}, "Line 122 .* has 6 cells, but the header has 5"),
        (TEXT + "4601,13,9", {}, "Line 122 .* has 3 cells"),
        (TEXT.replace("\n4602", "\nbatch two\n4602", 1), {}, "has 1 cells"),
        (TEXT.replace(",Evit0", ',"Evit0', 1), {}, "quote in row 1 .* never closed"),
        (TEXT.replace(",", ":"), {}, "only one column.*delimiter="),
        (TEXT.replace("Cu0", "é").encode() + b"1,1,1,\xe9,a\n", {}, "Line 122 .* not UTF-8"),
        (bytes(range(256)) * 9, {"encoding": "latin-1"}, "not a text table"),
        (gzip.compress(TEXT.encode())[:200], {}, "Cannot read"),
        (TEXT, {"encoding": "base64"}, "Unknown encoding"),
        (TEXT, {"delimiter": ";;"}, "one character"),
        (TEXT, {"decimal": ";"}, "Unknown decimal"),
        (TEXT, {"skip": 500}, "empty after the skipped lines"),
        (TEXT, {"sheet": "a"}, "does not apply"),
        (TEXT, {"date_format": "dd/mm"}, "pattern such as"),
        *[
            (TEXT, {"name": f"data.{ending}"}, "Cannot read")
            for ending in ("parquet", "xlsx", "dta", "sav", "rds")
        ],
        (TEXT, {"name": "data.sas7bdat"}, "Cannot read .* as SAS data"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_bad_files_are_refused_with_the_cause(read, content, options, message):
    with pytest.raises(wb.InputError, match=message):
        read(content, **options)


def test_a_mistyped_path_gets_the_nearest_file():
    with pytest.raises(wb.InputError, match="Did you mean dietox.csv"):
        wb.read_table(EXAMPLES / "detox.csv")
    with pytest.raises(wb.InputError, match="neither an ordinary file"):
        wb.read_table(EXAMPLES)


def test_options_settle_the_layout(read, tmp_path):
    assert_clean(read("a:b:c:d:e\n" + TEXT.replace(",", ":"), delimiter=":", skip=1))
    (path := tmp_path / "big.csv").write_text("Title\n\n" + EUROPEAN)
    dialect = sniff(path)
    assert (dialect.delimiter, dialect.skip, dialect.names) == (";", 3, tuple(CLEAN))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.PARQUET", lambda path: CLEAN.set_index("Pig").to_parquet(path)),
        ("a.feather", CLEAN.to_feather),
        ("a.csv.zip", CLEAN.to_csv),
        ("a.xlsx", lambda path: CLEAN.to_excel(path, startrow=2, startcol=1)),
        ("a.dta", lambda path: CLEAN.to_stata(path, write_index=False)),
        ("a.sav", lambda path: pyreadstat.write_sav(CLEAN, path)),
        ("a.xpt", lambda path: pyreadstat.write_xport(CLEAN, path)),
    ],
)
def test_the_files_of_other_programs(tmp_path, name, write):
    write(tmp_path / name)
    assert_clean(wb.read_table(tmp_path / name))


def test_a_workbook_with_several_tables_needs_a_sheet(tmp_path):
    def save(**sheets):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
            for name, table in sheets.items():
                table.to_excel(book, sheet_name=name, index=False)
        return tmp_path / "a.xlsx"

    assert_clean(wb.read_table(save(notes=pd.DataFrame({"about": ["pigs"]}), pigs=CLEAN)))
    typed = pd.DataFrame(
        {"a": [1.234, 2.345], "b": ["1,5", "2,5"], "c": pd.date_range("2024-01-02", periods=2)}
    )
    with pytest.raises(wb.InputError, match="2 tables. Choose with sheet=, from: pigs, more"):
        wb.read_table(path := save(pigs=CLEAN, more=typed))
    pd.testing.assert_frame_equal(
        wb.read_table(path, sheet="more"), typed.assign(b=[1.5, 2.5]), check_dtype=False
    )


def test_codes_become_a_factor_only_if_all_have_labels(tmp_path):
    table = pd.DataFrame({"arm": [2, 1, 2], "age": [30, 99, 41], "ill": [0, 1, 1]})
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {99: "99 or more"}, "ill": {0: "well", 1: "ill"}}
    pyreadstat.write_dta(table, tmp_path / "a.dta", variable_value_labels=labels)
    read = wb.read_table(tmp_path / "a.dta")
    assert list(read.arm.cat.categories) == ["placebo", "drug"]
    assert (read.age.tolist(), read.ill.tolist()) == ([30, 99, 41], [0, 1, 1])


@pytest.mark.parametrize(("name", "sheet"), [("visits.rds", None), ("visits.RData", "visits")])
def test_a_tibble_saved_by_r(name, sheet):
    """The first 30 rows of sleepstudy, with a date, a factor and two missing cells."""
    table = wb.read_table(ROOT / "tests" / "fixtures" / name, sheet=sheet)
    panel = wb.make_panel("Reaction ~ Days + arm + (1 | Subject)", table, time="day")
    assert (panel.x_names[2], panel.n_dropped, panel.y[0]) == ("arm[T.drug]", 2, 249.56)
    np.testing.assert_array_equal(panel.time, panel.x[:, 1])


@given(st.lists(st.sampled_from([*'ab,,;\t"  .-01\n\n\r#é', "NA", "1,5", "01/02/2024"])).map("".join))
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
def test_any_text_gives_a_table_or_a_message_of_our_own(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(text.encode())
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert len(wb.read_table(path)) > 0
    except wb.InputError as error:
        assert error.__cause__ is None
