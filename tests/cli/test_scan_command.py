import io

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from tests.support import EXAMPLES

MODEL = [EXAMPLES / "dietox.csv", "Weight ~ Time + (1 | Pig)"]


@pytest.fixture(scope="module")
def table():
    pigs = pd.Index(wb.example("dietox")["Pig"].unique(), name="Pig")
    return pd.DataFrame(np.random.default_rng(1).integers(4, size=(72, 2)), pigs, ["a", "b"]).assign(one=1)


def test_the_table_is_the_one_that_python_gives(cli, table, tmp_path):
    table.to_parquet(path := tmp_path / "g.parquet")
    code, out, err = cli("scan", *MODEL, path, "--variance", "~ Time", "--plot", tmp_path / "a.pdf")
    assert code == 0 and "1 of 3 covariates: constant" in err
    expected = wb.wiser(MODEL[1], MODEL[0], variance="~ Time").scan(table)
    found = pd.read_csv(io.StringIO(out), index_col=0).fillna({"note": ""})
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_an_array_takes_its_ids_and_names_from_files(cli, table, tmp_path):
    np.save(array := tmp_path / "g.npy", table.replace({"b": {1: -9}}).to_numpy(float))
    (ids := tmp_path / "ids.txt").write_text("\n".join(map(str, table.index)))
    (names := tmp_path / "names.txt").write_text("\n".join(table))
    code, _, err = cli("scan", *MODEL, array)
    assert code == 2 and "--subjects" in err
    options = ["--subjects", ids, "--names", names, "--missing-code", "-9", "--out", tmp_path / "out.parquet"]
    assert cli("scan", *MODEL, array, *options)[:2] == (0, "")
    missing = pd.read_parquet(tmp_path / "out.parquet")["missing"]
    assert missing.to_dict() == {"a": 0, "b": (table["b"] == 1).sum(), "one": 0}
