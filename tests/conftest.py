import os
from importlib import import_module

import pytest

import workbench as wb

# Tests run side by side, and spinning BLAS threads would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def toy_results(tmp_path_factory):
    """The toy study, run once without a break."""
    from tests.studies import write_study  # imports NumPy, which must come after the settings above

    return wb.run_study(write_study(tmp_path_factory.mktemp("toy")))


@pytest.fixture
def no_workers():
    """For a test of what is computed and stored, and not of where."""
    from tests.studies import in_this_process

    with in_this_process():
        yield


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command in this process. Returns its exit code, standard output and standard error."""

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["workbench", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            import_module("workbench.cli.main").main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def collected_plugins():
    """Each registry, with what the test modules registered as they were imported."""
    from workbench.study.planning.arguments import REGISTRIES

    return [(registry, registry.users()) for registry in REGISTRIES.values()]


@pytest.fixture(scope="module", autouse=True)
def plugins_as_collected(collected_plugins):
    """Files run in any order, so one must not meet another's plug-in under a name of its own."""
    for registry, plugins in collected_plugins:
        registry._plugins.update(plugins)
