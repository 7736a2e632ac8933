import hydra
import pytest
from hydra.core.config_store import ConfigStore

from tests.studies import edit, write_study
from workbench.study.planning.config import load_source


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("replicate=5", "Did you mean 'replicates'?"),
        ("scale=papr", "Did you mean 'paper'?"),
        ("backend=dusk", "Did you mean 'dask'?"),
        ("methods=[mean]", "Did you mean 'means'?"),
        ("measures=[coverge]", "Did you mean 'coverage'?"),
        ("sweep.ni=[3]", "Did you mean 'n_i'?"),
        ("sweep.dgp=[tyo]", "Did you mean 'toy'?"),
        ("m=10", "Write 'sweep.m=[10]'"),
        ("method.jittered.paus=1", "Did you mean 'pause'?"),
        ("reference=meens", "Did you mean 'means'?"),
        ("sweep.m=[many]", "'m' of toy must be int"),
        ("sweep.m=[]", "sweep.m is empty"),
        ("sweep.m=[5,5]", "lists 5 twice"),
        ("~sweep.m=[3]", "deletes nothing"),
        ("~scale", "cannot be deleted"),
        ("seed=1,2", "gives several values"),
        ("sweep.m=[5", "brackets and quotes"),
        ("replicates=0", "replicates must be a whole number"),
        ("replicates=1000000000000", "GB of memory"),
        ("jobs=two", "jobs must be a whole number"),
        ("level=95", "such as 0.95"),
        ("paper", "Write key=value"),
        ("data=x.csv", "reads no file"),
        ("methods=[absent]", "no_such_package is not installed"),
    ],
)
def test_a_bad_override_gets_one_message(tmp_path, cli, override, message):
    code, out, err = cli("run", write_study(tmp_path), override)
    assert (code, out) == (2, "")
    assert message in err and len(err.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_a_mistyped_experiment_gets_the_nearest(cli):
    assert "Did you mean 'wiser_accuracy'?" in cli("run", "wiser_acuracy")[2]


def test_a_mistyped_key_in_the_file_gets_the_nearest(tmp_path, cli):
    assert "Did you mean 'measures'?" in cli("run", write_study(tmp_path, mesures=["bias"]))[2]


def test_a_fault_in_the_code_gets_its_line(tmp_path, cli):
    edit(write_study(tmp_path) / "study.py", "import os", "import oss")
    code, _, err = cli("run", tmp_path)
    assert code == 2 and "study.py, line 3: ModuleNotFoundError" in err


def test_overrides_beat_the_scale_which_beats_the_file(tmp_path):
    study = write_study(tmp_path, scales={"paper": {"replicates": 900, "sweep": {"m": [70]}}})
    assert load_source(study).config["replicates"] == 20
    assert load_source(study, ["scale=smoke"]).config["replicates"] == 3
    assert load_source(study, ["+scale=smoke"]).config["replicates"] == 3
    assert load_source(study, ["scale=paper"]).config["sweep"] == {"dgp": ["toy"], "m": [70]}
    assert load_source(study, ["replicates=7", "scale=paper"]).config["replicates"] == 7


def test_a_path_needs_no_quotes(tmp_path):
    assert load_source(write_study(tmp_path), ["out=é's, (new) run"]).config["out"] == "é's, (new) run"


def test_overrides_add_and_delete(tmp_path):
    config = load_source(write_study(tmp_path), ["~sweep.m", "+sweep.mu=[1,2]", "labels.mu=Mean"]).config
    assert (config["sweep"], config["labels"]) == ({"dgp": ["toy"], "mu": [1, 2]}, {"mu": "Mean"})


def test_a_study_loads_inside_a_hydra_application_and_leaves_it_intact(tmp_path):
    (tmp_path / "config.yaml").write_text(
        "rate: 2\nstudy: {sweep: {dgp: [toy], m: [5, 6]}, methods: [means]}"
    )
    with hydra.initialize_config_dir(str(tmp_path), version_base=None):
        theirs, stored = hydra.compose("config"), list(ConfigStore.instance().repo)
        assert load_source(theirs.study, ["scale=smoke"]).config["sweep"]["m"] == [5, 6]
        assert hydra.compose("config", ["rate=3"]).rate == 3
        assert list(ConfigStore.instance().repo) == stored
