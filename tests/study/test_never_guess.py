"""Whatever a study is given is used as it was meant, or a message names it.

The keys come from the config's schema and the plug-ins from the registries, so new ones are tried unasked.
"""

import copy
import random
import warnings
from collections import namedtuple
from functools import partial, wraps

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import workbench as wb
from tests.studies import run_here, write_study
from tests.support import misspelt, text_options
from workbench.dgp.registry import DGPS
from workbench.locations import bundled
from workbench.report.draw import draw_report
from workbench.report.tables import TrackedResults
from workbench.settings import defaults, resolve
from workbench.study.analysis.comparison import COMPARISON_COLUMNS
from workbench.study.planning.config import load_source, read_yaml
from workbench.study.planning.design import TAKEN_COLUMNS
from workbench.study.planning.plan import make_plan
from workbench.study.planning.yaml_values import parse_yaml
from workbench.study.plugins import METHODS, as_measure, supplied
from workbench.study.r.method import RMethod
from workbench.study.running.return_values import labels_confirm_order

SCHEMA = read_yaml(bundled("conf") / "config.yaml")
BUILT_IN_DGPS = [name for name, dgp in DGPS.all().items() if dgp.__module__.startswith("workbench.")]
BUILT_IN_METHODS = [
    name for name, method in METHODS.all().items() if method.function.__module__.startswith("workbench.")
]


@wb.register_dgp
def sample_of(rng, size: int = 8, centre: float = 1.0, spread: float = 1.0):
    return rng.normal(centre, spread, size), {"location": centre}


@wb.register_method
def average(y, shrink: float = 0.0):
    return {"location": ((1 - shrink) * y.mean(), stats.sem(y))}


SMALL = {"sweep": {"dgp": "sample_of"}, "methods": ["average"], "replicates": 3}
# Every name here refers to something, except the FREE_TEXT.
RICH = {
    "sweep": {"dgp": ["wide"], "size": [8]},
    "scenarios": [{"centre": 1}],
    "dgp": {"wide": {"use": "sample_of", "spread": 2}},
    "methods": ["average", "shrunken"],
    "method": {"average": {"shrink": 0.01}, "shrunken": {"use": "average", "sweep": {"shrink": [0.5]}}},
    "measures": ["bias", "rejection_rate"],
    "null_value": {"location": 1},
    "alternative": "greater",
    "reference": {"method": "shrunken", "shrink": 0.5},
    "limits": [{"when": {"method": "average", "size": 8, "dgp": "wide"}, "replicates": 3}],
    "published": "theirs.csv",
    "notes": [{"when": {"measure": "bias", "parameter": "location"}, "note": "Why.", "comparable": False}],
    "labels": {"average": "Text.", "size": "Text.", "location": "Text."},
    "plots": ["lollipop"],
    "scales": {"quick": {"replicates": 4}},
}
FREE_TEXT = ("Why.", "Text.")


def misspellings(value, rng):
    """Each copy of a config that has one key or name misspelt, with the right and the wrong spelling."""
    if isinstance(value, str) and value not in FREE_TEXT:
        wrong = misspelt(value, rng)
        yield wrong, value, wrong
    elif isinstance(value, list):
        for k, item in enumerate(value):
            for changed, *names in misspellings(item, rng):
                yield [*value[:k], changed, *value[k + 1 :]], *names
    elif isinstance(value, dict):
        for key, item in value.items():
            wrong = misspelt(key, rng)
            yield {wrong if name == key else name: value[name] for name in value}, key, wrong
            for changed, *names in misspellings(item, rng):
                yield {**value, key: changed}, *names


@pytest.fixture
def said(tmp_path, monkeypatch):
    """Run a study, and return its refusal or its cautions."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "theirs.csv").write_text("method,parameter,measure,value\naverage,location,bias,0.0\n")

    def run(study):
        try:
            return " ".join(run_here(copy.deepcopy(study), tmp_path / "out").provenance["cautions"])
        except wb.InputError as error:
            return str(error)

    return run


def test_any_misspelt_key_or_name_is_named(said):
    assert said(RICH) == ""
    cases = list(misspellings(RICH, random.Random(1)))
    assert len(cases) > 50
    for study, right, wrong in cases:
        message = said(study)
        assert wrong in message or right in message, f"{wrong} for {right}: {message!r}"


def test_every_key_of_the_schema_is_checked():
    rng = random.Random(2)
    for key, default in SCHEMA.items():
        wrong = misspelt(key, rng)
        for study, overrides in ((SMALL | {wrong: default}, []), (SMALL, [f"{wrong}=1"])):
            with pytest.raises(wb.InputError, match=wrong):
                load_source(study, overrides)


@pytest.mark.parametrize("name", BUILT_IN_DGPS)
def test_a_dgp_refuses_a_misspelt_setting_or_choice(name):
    rng = random.Random(name)
    for setting in defaults(DGPS[name]):
        wrong = misspelt(setting, rng)
        with pytest.raises(wb.InputError, match=wrong):
            wb.simulate(name, **{wrong: 1})
    for setting in text_options(DGPS[name]):
        with pytest.raises(wb.InputError, match=f"nonsense|{setting}"):
            wb.simulate(name, **{setting: "nonsense"})


@pytest.mark.parametrize("name", BUILT_IN_METHODS)
def test_a_method_refuses_a_misspelt_option(name):
    function = METHODS[name].function
    if isinstance(function, RMethod):
        pytest.skip("the script's own function checks its options")
    rng = random.Random(name)
    for option in defaults(function):
        wrong = misspelt(option, rng)
        with pytest.raises(wb.InputError, match=wrong):
            resolve(function, {wrong: 1}, name, supplied(function))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"level": 0.05}, "write level=0.95"),
        (
            {"dgp": {"sample_of": {"size": 5}}, "sweep": {"dgp": "sample_of", "size": 6}},
            "size = 5 is not used",
        ),
        ({"dgp": {"sample_of": {"size": 5}}, "scenarios": [{"size": 6}]}, "size = 5 is not used"),
        ({"method": {"lmm": {"reml": True}}}, "method.lmm is not used"),
        ({"reference": "lmm"}, "no paired differences"),
        ({"null_value": {"Location": 1}}, "Unknown parameter in null_value 'Location'"),
        ({"plots": ["zip"]}, "needs the measure coverage"),
        ({"target_measure": "bias"}, "sets no target_mcse"),
        ({"notes": [{"when": {}, "note": "Why."}]}, "sets no published"),
        ({"estimands": {"mu": "location"}, "null_value": {"mu": 1, "location": 2}}, "one parameter twice"),
        ({"sweep": {"dgp": "sample_of", "size": [np.mean]}}, "sweep.size is a function"),
        ({"methods": [lambda y: 1.0, lambda y: 2.0]}, "Two different functions"),
        ({"method": {"a": {"use": "b"}, "b": {"use": "a"}}, "methods": ["a"]}, "use each other"),
    ],
)
def test_what_has_no_effect_is_named(said, changes, message):
    assert message in said(SMALL | changes)


def test_what_another_version_of_the_study_uses_is_no_mistake():
    study = SMALL | {
        "dgp": {"sample_of": {"size": 5}},
        "method": {"average": {"shrink": 0.1}},
        "sweep": {"dgp": "sample_of", "centre": [1]},
        "limits": [{"when": {"centre": 9, "method": "average"}, "replicates": 1}],
        "scales": {"paper": {"sweep": {"centre": [9]}}},
    }
    assert make_plan(load_source(study, ["sweep.size=[6]", "methods=[lmm]"])).cautions == []
    (caution,) = make_plan(load_source(study, ["dgp.sample_of.centre=2"])).cautions
    assert "centre = 2 is not used" in caution


def test_a_back_end_that_the_study_names_is_used():
    dask = {"name": "dask", "address": None, "wait": 600}
    assert load_source(SMALL | {"backend": "dask"}).config["backend"] == dask
    at_paper = SMALL | {"scales": {"paper": {"backend": {"name": "dask", "wait": 5}}}}
    assert load_source(at_paper, ["scale=paper"]).config["backend"] == dask | {"wait": 5}
    assert load_source(at_paper, ["scale=paper", "backend=local"]).config["backend"] == {"name": "local"}


def values(tmp_path, **changes):
    return run_here(SMALL | {"measures": ["estimate"]} | changes, tmp_path).summary["value"].tolist()


def test_the_function_that_is_passed_runs_and_the_registry_is_unchanged(tmp_path):
    def constant(number):
        def guess(y):
            return number

        return guess

    old = wb.register_method(constant(1.0))
    wb.register_method(constant(2.0))
    found = [values(tmp_path, methods=[method]) for method in (old, constant(3.0), "guess")]
    assert found == [[1], [3], [2]]


def test_a_passed_function_beats_the_studys_file(tmp_path):
    def means(panel):
        return 7.0

    plan = make_plan(load_source(write_study(tmp_path), options={"methods": [means]}))
    assert plan.spec.methods["means"].function is means


@pytest.mark.parametrize(("key", "name"), [("methods", "ggee_ex")])
def test_a_built_in_does_not_run_in_place_of_a_users_function(key, name):
    def own(fit): ...

    own.__name__ = name
    with pytest.raises(wb.InputError, match=f"{name}.* (built-in|variant)"):
        make_plan(load_source(SMALL | {key: [own]}))


@pytest.mark.parametrize("name", BUILT_IN_METHODS)
def test_a_passed_function_runs_though_a_built_in_has_its_name(name):
    def own(y): ...

    own.__name__ = name
    plan = make_plan(load_source(SMALL | {"methods": [own]}))
    assert plan.spec.methods[name].function is own and not plan.cautions
    assert METHODS[name].function is not own


def test_a_wrapper_of_a_built_in_is_the_one_that_runs():
    @wraps(wb.lmm)
    def wrapper(*args, **options): ...

    plan = make_plan(load_source(SMALL | {"methods": [wrapper]}))
    assert plan.spec.methods["lmm"].function is wrapper
    with pytest.raises(wb.InputError, match="name of a built-in method"):
        wb.register_method(wrapper)
    assert METHODS["lmm"].function is not wrapper


def test_a_built_in_variant_keeps_its_built_in_function():
    def grouped_gee(y): ...

    plan = make_plan(load_source(SMALL | {"methods": [grouped_gee, "ggee_ex"]}))
    assert plan.spec.methods["ggee_ex"].function is METHODS["grouped_gee"].function


def test_a_later_built_in_gives_way_to_a_registered_function(tmp_path, monkeypatch):
    for registry in (DGPS, METHODS):  # so that other tests find the built-in ones again
        monkeypatch.setattr(registry, "_plugins", registry._plugins.new_child())

    @wb.register_dgp
    def cluster_trial(rng):
        return rng.normal(size=3), {"location": 5.0}

    def draws_by_name(rng):
        return wb.simulate("cluster_trial", seed=rng)

    @wb.register_method
    def glm(y):
        return {"location": 7.0}

    study = {"sweep": {"dgp": draws_by_name}, "methods": ["glm"], "measures": ["bias"], "replicates": 2}
    results = wb.run_study(study, out=tmp_path, jobs=2, plots=[])
    assert results.summary[["value", "n_used"]].to_numpy().tolist() == [[2, 2]]
    assert "glm is your own method" in make_plan(load_source(study)).cautions[0]
    ours = make_plan(load_source(SMALL | {"methods": [wb.glm]}))
    assert ours.spec.methods["glm"].function.__module__.startswith("workbench.")


def test_a_measure_may_call_what_the_method_returned_a_table():
    def n_rows(table, truth): ...

    with pytest.warns(UserWarning, match="gets what the method returned"):
        assert as_measure(n_rows).inputs == {"table": "fit", "truth": "truth"}


def test_a_measures_optional_truth_may_have_a_like_name():
    def error(fit, true_values=None): ...

    assert as_measure(error).inputs == {"fit": "fit", "true_values": "truth"}


@pytest.mark.parametrize(
    "labels",
    ["b uncertainty", "slope slopeSE", "b se lower95 upper95", "b se ci_min ci_max", "b se q025 q975"],
)
def test_a_named_tuple_may_spell_its_parts_in_other_ways(labels):
    assert labels_confirm_order(labels.split())
    assert not labels_confirm_order(labels.split()[::-1])


@pytest.mark.parametrize(
    ("flags", "n_warned"), [({"convergence": 1}, 3), ({"conv": 0, "converged": True}, 0)]
)
def test_a_flag_under_another_name_is_reported(tmp_path, flags, n_warned):
    def optimised(y):
        return {"location": (y.mean(), 1.0), **flags}

    results = wb.run_study(SMALL, methods=[optimised], out=tmp_path, jobs=1, plots=[])
    assert set(results.summary["n_warned"]) == {n_warned}


def test_a_null_value_may_belong_to_a_method_that_is_left_out(tmp_path, capsys):
    def both(y):
        return {"location": (0.0, 1.0), "locations": (0.0, 1.0)}

    study = SMALL | {"methods": [average, both], "null_value": {"locations": 1}}
    wb.run_study(study, methods=[average], out=tmp_path, jobs=1, plots=[])
    assert "null_value.locations is not used" in capsys.readouterr().err


def test_an_import_reads_flags_in_words_and_reports_printed_p_values(tmp_path, capsys):
    table = {"b": [1, 2, 3, 90], "Converged": ["yes", "T", "Yes", "no"], "P.value": ["<0.001"] * 4}
    results = wb.import_results(table, estimate="b", truth=0, measures=["bias"], plots=[], out=tmp_path)
    assert results.summary[["value", "n_failed"]].to_numpy().tolist() == [[2, 1]]
    assert "P.value holds text" in capsys.readouterr().err


def test_select_names_a_value_that_the_summary_lacks(tmp_path):
    table = {"b": [0.4, 0.5, 0.9, 0.3], "se": [0.1] * 4, "n": [10, 10, 20, 20], "method": ["pooled"] * 4}
    results = wb.import_results(table, estimate="b", truth=0.5, by=["n"], plots=[], out=tmp_path)
    in_a_table = TrackedResults.of(results)
    near_misses = [
        ("covrage", {}, "Did you mean 'coverage'"),
        ("bias", {"method": "Pooled"}, "Did you mean 'pooled'"),
        ("bias", {"n": "10"}, "Write n=10"),
    ]
    for measure, where, message in near_misses:
        for view in (results, in_a_table):
            with pytest.warns(UserWarning, match=message):
                assert view.select(measure, **where).empty
    with pytest.warns(UserWarning, match="n=30 selects no rows"):
        assert len(results.select("bias", n=[10, 30])) == 1
    with warnings.catch_warnings(action="error"):
        assert in_a_table.select("mse", n=30).empty
        assert results.select("bias", n_used=0).empty
        assert len(results.select("bias", n=np.array([10, 20]))) == 2


def test_bound_values_and_defaults_are_kept(tmp_path):
    def echo(y, level=0.9):
        return level

    def signed(estimates, negate=False):
        return -estimates["location"] if negate else estimates["location"]

    half = wb.register_method(partial(echo, level=0.5), name="echo_half")
    assert values(tmp_path, methods=[half, echo], measures=[signed]) == pytest.approx([0.5, 0.95])
    with pytest.raises(wb.InputError, match="'data'"):
        wb.register_measure(lambda fit, data: 0.0, name="wants_data")


def test_a_named_tuple_is_read_by_its_labels(tmp_path):
    def line(y):
        return namedtuple("Line", "location intercept low_slope high_slope")(0.5, 7.0, 0.0, 1.0)

    def pair(y):
        return namedtuple("Pair", "a pval")(0.5, 7.0)

    results = run_here(SMALL | {"methods": [line, pair]}, tmp_path)
    location = results.estimates.query("parameter == 'location'")
    assert list(location["estimate"]) == [0.5] * 3 and location["se"].isna().all()
    assert "a named tuple (a, pval)" in results.fits["message"].iloc[-1]


@pytest.mark.parametrize("flag", [{"converged": np.nan}, {"Converged": False}, {"converged": "FALSE"}])
def test_a_doubtful_flag_is_no_success(tmp_path, flag):
    def flagged(y):
        return {"location": 1.0, **flag}

    assert run_here(SMALL | {"methods": [flagged]}, tmp_path).summary["n_failed"].tolist() == [3]


def test_a_measure_that_never_scores_has_a_row(tmp_path):
    summary = run_here(SMALL | {"measures": ["bias", "classification_error"]}, tmp_path).summary
    assert list(summary["unused"]) == ["", "3 had no score"]


def test_a_score_of_the_whole_fit_has_its_own_row_among_several_parameters(tmp_path):
    def whole(estimates):
        return 1.0

    def parts(estimates):
        return {"a": 2.0, "b": 3.0}

    table = draw_report(run_here(SMALL | {"measures": [whole, parts]}, tmp_path)).shown[0].content.frame
    assert list(table.loc[table["Whole"].str.startswith("1"), "Parameter"]) == [""]


def test_a_caution_outlasts_a_resumed_run(tmp_path):
    own_generator = np.random.default_rng(0)

    def noisy(y):
        return own_generator.normal()

    for replicates in (3, 5):
        own_generator = np.random.default_rng(0)  # as in a new process
        results = run_here(SMALL | {"methods": [noisy], "replicates": replicates}, tmp_path)
        assert "cannot be repeated" in results.provenance["cautions"][0]


def test_a_factor_may_have_any_name_or_is_refused_at_once(tmp_path):
    def any_settings(rng, **settings):
        return rng.normal(size=8), {"location": 0.0}

    names = []
    for name in sorted({*TAKEN_COLUMNS, *COMPARISON_COLUMNS, "df", "key", "unit", "-log p"}):
        try:
            make_plan(load_source(SMALL | {"sweep": {"dgp": any_settings, name: ["a"]}}))
            names.append(name)
        except wb.InputError as error:
            assert repr(name) in str(error)
    sweep = {"dgp": any_settings, **dict.fromkeys(names, "a"), "truth": ["a", "b"]}
    results = run_here(SMALL | {"sweep": sweep, "measures": ["coverage"], "plots": ["zip"]}, tmp_path)
    assert {"se", "status", "z"} < set(names) and (results.summary[["se", "z"]] == "a").all(axis=None)
    assert list(results.estimates["estimate_truth"]) == [0] * 6 and set(results.fits["fit_status"]) == {"ok"}
    report = draw_report(results)
    assert not report.problems and report.shown[-1].name == "zip_location"


def test_yaml_has_no_base_60_or_octal():
    assert parse_yaml("[2:1, 1e3, 1_000, 0, 07, '050', 2020-01-02, -.5]", "it") == [
        "2:1",
        1000.0,
        1000,
        0,
        7,
        "050",
        "2020-01-02",
        -0.5,
    ]
    for text, cause in {"m: 050": "050", "m: [500, 1,000]": "000", "m: 1\nm: 2": "duplicate key m"}.items():
        with pytest.raises(wb.InputError, match=cause):
            parse_yaml(text, "it")


def test_scenarios_follow_the_rules_of_every_table(tmp_path):
    def read(text):
        (tmp_path / "rows.csv").write_text(text)
        return load_source(SMALL | {"scenarios": tmp_path / "rows.csv"}).config["scenarios"]

    assert read("m;r\n1.000;0,5\n[5, 15];null") == [{"m": 1000, "r": 0.5}, {"m": [5, 15], "r": None}]
    assert read("# Sizes\nm\n5\n\n6") == [{"m": 5}, {"m": 6}]
    assert read('scenario,n\nmean,"[5, 15]"\nb,1\ntotal,2')[::2] == [
        {"scenario": "mean", "n": [5, 15]},
        {"scenario": "total", "n": 2},
    ]
    with pytest.raises(wb.InputError, match="may be 1.000 or 1000. Write it"):
        read("m;n\n500;1\n1.000;2")


def test_the_reading_is_shown_by_a_dry_run_and_by_the_report(tmp_path, cli):
    study = write_study(
        tmp_path, methods=["exact"], sweep={"dgp": "toy"}, null_value={"slope": 1}, replicates=2
    )
    with (study / "study.py").open("a") as code:
        code.write("@wb.register_method\ndef exact(panel):\n    return wb.Estimate(1.5, 0.25, df=9)\n")
    _, out, errors = cli("run", study, "--dry-run")
    row = ["exact", "Intercept", "1.5", "0.25", "0.9345", "2.066", "9", "0.0002025", "1", "0", "yes"]
    assert out.splitlines()[2].split() == row
    assert "null_value.slope is not used" in errors
    results = run_here(read_yaml(study / "study.yaml") | {"code": [study / "study.py"]}, tmp_path / "out")
    assert "0.0002025" in draw_report(results).path.read_text(encoding="utf-8")


def imported(tmp_path, text, **options):
    (tmp_path / "sims.csv").write_text(text)
    return wb.import_results(
        tmp_path / "sims.csv", truth=0, measures=["bias"], plots=[], out=tmp_path / "out", **options
    )


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Method,Estimate,Converged\na,1,1\nb,2,1\nb,90,0", [[1, 0], [2, 1]]),
        ("estimate,converged\n1,TRUE\n90,FALSE\n90,NA", [[1, 2]]),
        ("method,estimate,converged\na,1,1\nb,2,NA", [[1, 0], [2, 0]]),
        ("estimate,se\n1,1\nNA,NA\n3,1\nNA,NA", [[2, 2]]),
    ],
)
def test_an_import_counts_every_failure(tmp_path, text, rows):
    assert imported(tmp_path, text).summary[["value", "n_failed"]].to_numpy().tolist() == rows


def test_an_import_names_what_it_leaves_out(tmp_path, capsys):
    text = "method,estimate,-n,time\na,1,5,1\na,2,5,2\nNA,NA,NA,NA\na,3,9,3\na,4,9,4"
    empty, pooled = imported(tmp_path, text).provenance["cautions"]
    assert "1 of 5" in empty and "differ in -n are pooled" in pooled
    assert "not used: -n, time." in capsys.readouterr().err
    assert imported(tmp_path, text, by="-n").summary["-n"].tolist() == [5, 9]


def test_an_import_does_not_depend_on_rows_or_labels(tmp_path):
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        {"replicate": np.arange(8).repeat(2), "method": ["a", "b"] * 8, "estimate": rng.normal(size=16)}
    )
    shuffled = table.assign(replicate=table["replicate"].map("r{}".format)).sample(frac=1, random_state=1)
    summaries = [
        wb.import_results(rows, truth=0, reference="a", plots=[], out=tmp_path)
        .summary.set_index(["method", "measure"])
        .sort_index()
        for rows in (table, shuffled)
    ]
    pd.testing.assert_frame_equal(*summaries)


def test_a_power_out_of_reach_blames_the_failed_fits(tmp_path):
    def flaky(y, rng):
        return (np.nan if rng.random() < 0.5 else 9.0), 1.0

    study = SMALL | {"methods": [flaky], "jobs": 1, "plots": [], "out": tmp_path}
    with pytest.raises(wb.InputError, match="fits failed .* Mend the method first"):
        wb.sample_size(study, vary="size", between=(5, 6), target_mcse=0.1)
