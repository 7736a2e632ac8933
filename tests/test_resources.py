"""The limits of cores and memory are those of the job."""

import os

import psutil
import pytest

import workbench as wb
from workbench import resources
from workbench.data.size_limits import require_memory

MB = 2**20


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """The cores and bytes on a node of 64 cores, given files of cgroups and variables of Slurm."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")

    def forget():
        resources.usable_cores.cache_clear()
        resources.usable_bytes.cache_clear()

    def find(files=(), **variables):
        for name, text in dict(files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        forget()
        return resources.usable_cores(), resources.usable_bytes()

    yield find
    forget()


def test_without_limits_the_machine_counts(limits):
    whole = (64, psutil.virtual_memory().total)
    assert limits() == whole
    assert limits({"own": "0::/", "cpu.max": "max 100000", "memory.max": "max"}, MEM_PER_NODE=0) == whole


def test_the_limit_of_a_cgroup_above_ours_counts(limits):
    files = {"own": "0::/job/step", "job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
    files |= {"job/memory.max": str(300 * MB), "job/step/memory.max": str(400 * MB)}
    assert limits(files) == (3, 300 * MB)


def test_version_1_of_cgroups(limits):
    files = {"own": "4:memory:/job\n3:cpu,cpuacct:/job", "memory/job/memory.limit_in_bytes": str(200 * MB)}
    for folder, quota in (("cpu,cpuacct", "-1"), ("cpu,cpuacct/job", "200000")):
        files |= {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}
    assert limits(files) == (2, 200 * MB)


def test_slurms_variables_count_where_nothing_enforces_them(limits):
    assert limits(CPUS_ON_NODE=4, MEM_PER_CPU=100) == (4, 400 * MB)
    assert limits(CPUS_PER_TASK=2, MEM_PER_NODE=500) == (2, 500 * MB)
    with pytest.raises(wb.InputError, match=r"about 0\.9 GB of memory, and this machine or job has 0\.5 GB"):
        require_memory(9e8, "A table")
