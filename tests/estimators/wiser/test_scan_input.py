import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import workbench as wb
from workbench.estimators.wiser.scan import score_tests


@pytest.fixture(scope="module")
def fit():
    return wb.wiser("Weight ~ Time + (1 | Pig)", wb.example("dietox"), variance="~ Time")


@pytest.fixture(scope="module")
def table(fit):
    genotypes = np.random.default_rng(1).binomial(2, 0.4, (fit.n_subjects, 7))
    return pd.DataFrame(genotypes, pd.Index(fit.panel.subjects, name="Pig"), list("abcdefg"))


def saved(write, path):
    write(path)
    return path


FORMS = {
    "shuffled": lambda t, _: (t.sample(frac=1, random_state=1), {}),
    "other subjects": lambda t, _: (pd.concat([t[:2].set_axis([-1, -1]), t]), {}),
    "a column of IDs": lambda t, _: (t.reset_index()[[*"abc", "Pig", *"defg"]], {}),
    "named IDs": lambda t, _: (t.rename_axis("IID").reset_index(), {"subjects": "IID"}),
    "IDs as text": lambda t, _: (t.rename(index="{:07}".format), {}),
    "IDs as floats": lambda t, _: (t.rename(index=float), {}),
    "nullable": lambda t, _: (t.convert_dtypes(), {}),
    "objects": lambda t, _: (t.astype(object), {}),
    "Arrow": lambda t, _: (pa.Table.from_pandas(t.reset_index()), {}),
    "array": lambda t, _: (t.to_numpy(np.float32)[::-1], {"subjects": t.index[::-1], "names": t.columns}),
    "npy": lambda t, folder: (
        saved(lambda path: np.save(path, np.ascontiguousarray(t, np.int8)), folder / "g.npy"),
        {"subjects": t.index.tolist(), "names": list(t)},
    ),
    "Parquet": lambda t, folder: (saved(t[::-1].to_parquet, folder / "g.parquet"), {}),
    "Parquet, unnamed index": lambda t, folder: (saved(t.rename_axis(None).to_parquet, folder / "g.pq"), {}),
    "Parquet, column": lambda t, folder: (saved(t.reset_index().to_parquet, folder / "g.parquet"), {}),
    "CSV": lambda t, folder: (str(saved(t.to_csv, folder / "g.csv")), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_table(fit, table, form, tmp_path, monkeypatch):
    expected = fit.scan(table)
    assert expected["joint_p"].notna().all()
    monkeypatch.setattr(score_tests, "_BATCH_COLUMNS", 3)
    source, options = FORMS[form](table, tmp_path)
    pd.testing.assert_frame_equal(fit.scan(source, **options), expected)


def test_an_absent_row_is_a_missing_value_however_that_is_written(fit, table, tmp_path):
    holed = table.astype("Int8")
    holed.iloc[:5] = pd.NA
    with pytest.warns(UserWarning, match="5 of 72 subjects"):
        expected = fit.scan(table[5:])
    assert (expected["missing"] == 5).all()
    masked = np.ma.masked_array(table, holed.isna())
    for source in (holed, saved(holed.to_parquet, tmp_path / "g.parquet"), masked):
        found = fit.scan(source, subjects=table.index, names=table.columns)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.to_numpy(), {}, "array has no IDs"),
        (lambda t: t.to_numpy().T, {"subjects": range(72)}, "one ID for each of the candidates' 7 rows"),
        (lambda t: t.reset_index(drop=True), {}, "only row numbers"),
        (lambda t: t.rename(index="pig{}".format), {}, "No subject is among the candidates"),
        (lambda t: t.rename_axis("IID").reset_index()[::-2], {}, "give subjects='IID'"),
        (lambda t: pd.concat([t, t[:1]]), {}, "Subject 4601 has several rows"),
        (lambda t: t.assign(sex="f"), {}, "'sex' is not numeric"),
        (lambda t: t[[]], {}, "no columns"),
        (lambda t: t, {"subjects": "id"}, "Unknown column of IDs"),
        (lambda t: t, {"names": ["a"]}, "one name for each of the 7"),
        (lambda t: t, {"missing": "NA"}, "missing must be"),
        (lambda t: ["a"], {}, "not a list"),
        (lambda t: "nowhere.parquet", {}, "no file"),
    ],
)
def test_bad_candidates_are_refused_by_name(fit, table, change, options, message):
    with pytest.raises(wb.InputError, match=message):
        fit.scan(change(table), **options)


@pytest.mark.parametrize("name", ["g.parquet", "g.npy"])
def test_a_damaged_file_is_refused(fit, name, tmp_path):
    (tmp_path / name).write_text("Pig,a")
    with pytest.raises(wb.InputError, match="Cannot read"):
        fit.scan(tmp_path / name)


def test_a_files_row_numbers_are_never_taken_for_ids(fit, table, tmp_path):
    table.rename_axis("IID").to_csv(tmp_path / "g.csv")
    table.rename_axis("IID").reset_index().to_parquet(tmp_path / "g.parquet", index=False)
    for path in tmp_path.iterdir():
        with pytest.raises(wb.InputError, match="lacks the fit's column of IDs"):
            fit.scan(path)
        pd.testing.assert_frame_equal(fit.scan(path, subjects="IID"), fit.scan(table))


def test_a_mapped_array_is_never_all_in_memory(fit, tmp_path, monkeypatch):
    ids = np.r_[fit.panel.subjects, -np.arange(20_000)]
    mapped = np.memmap(tmp_path / "g", np.int16, "w+", shape=(len(ids), 500))
    mapped[:72] = np.random.default_rng(2).integers(3, size=(72, 500))
    monkeypatch.setattr(score_tests, "_BATCH_BYTES", 2**20)
    fit.scan(mapped[:, :1], subjects=ids)
    tracemalloc.start()
    try:
        assert fit.scan(mapped, subjects=ids)["joint_p"].notna().all()
        assert tracemalloc.get_traced_memory()[1] < mapped.nbytes / 5
    finally:
        tracemalloc.stop()


def test_the_plot_places_covariates_by_chromosome_and_names_the_peak():
    scan = pd.DataFrame({"within_p": [0.5, 0.0, 0.1, np.nan], "chr": [2, 1, 1, 2]}, index=list("abcd"))
    position = pd.Series({"d": 9, "c": 10, "b": 30, "a": 5})
    manhattan, quantiles = wb.plot_scan(scan, tests="within", chromosome="chr", position=position).axes
    points = np.vstack([line.get_xydata() for line in manhattan.lines[:2]])
    assert points[points[:, 0].argsort(), 1] == pytest.approx([1, 307.65, 0.301], rel=1e-3)
    assert [text.get_text() for text in manhattan.texts] == ["b"]
    assert sorted(quantiles.lines[1].get_xdata()) == pytest.approx(-np.log10([0.75, 0.5, 0.25]))
    with pytest.raises(wb.InputError, match="mean_p"):
        wb.plot_scan(scan)
