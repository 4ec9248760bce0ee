"""Limits are seen wherever in the tree of control groups they are set."""

import os

import pytest

from skincr._utils import machine as limits
from skincr._utils import parallel
from skincr._utils.machine import check_memory

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def build(memberships, files):
        for name, text in (files | {"memberships": memberships}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(limits, "_MOUNT", tmp_path)
    return build


def v2(folder, limit, used):
    stat = f"anon {used // 2}\nfile {9 * GB}\nshmem {used // 2}"
    return {f"{folder}/memory.max": limit, f"{folder}/memory.stat": stat}


def v1(folder, limit, used):
    stat = (
        f"rss 0\nhierarchical_memory_limit {limit}\ntotal_cache {9 * GB}\n"
        f"total_rss {used // 2}\ntotal_shmem {used // 2}"
    )
    return {f"memory/{folder}/memory.stat": stat}


MEMORY = {
    "v2 container": ("0::/", v2(".", 2 * GB, 19 * GB // 10)),
    "v2 nested": ("0::/a/job", v2("a", "max", GB) | v2("a/job", GB, 9 * GB // 10)),
    "v2 parent": ("0::/a/job", v2("a", GB, 9 * GB // 10) | v2("a/job", GB, 0)),
    "v1 container": ("4:memory:/docker/1f\n1:cpu:/", v1(".", GB, 9 * GB // 10)),
    "v1 beside v2": (
        "4:memory:/job:7\n0::/",
        v1(".", 2**63 - 4096, GB) | v1("job:7", GB, 9 * GB // 10),
    ),
}


@pytest.mark.parametrize("name", MEMORY)
def test_the_tightest_memory_limit_is_seen(machine, name):
    machine(*MEMORY[name])
    with pytest.raises(MemoryError, match=r"only 0\.1 GB is free"):
        check_memory(GB)


def test_there_is_no_limit_without_control_groups_or_where_none_is_set(machine):
    assert limits.free_memory() == limits.allowed_cpus() == float("inf")
    unset = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}
    machine("1:cpu:/\n0::/a", v2("a", "max", GB) | {"a/cpu.max": "max 100"} | unset)
    assert limits.free_memory() == limits.allowed_cpus() == float("inf")


@pytest.mark.parametrize(
    "layout",
    [
        ("0::/a/job", {"a/cpu.max": "250 100", "a/job/cpu.max": "800 100"}),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/job",
            {"cpu/job/cpu.cfs_quota_us": 250, "cpu/job/cpu.cfs_period_us": 100},
        ),
    ],
    ids=["v2", "v1"],
)
def test_all_processors_means_those_of_the_quota(machine, monkeypatch, layout):
    machine(*layout)
    monkeypatch.setattr(parallel, "cpu_count", lambda: 64)
    monkeypatch.setattr(parallel, "effective_n_jobs", lambda _: 64)
    asked = [-1, -2, -9, 8, None]
    assert list(map(parallel._within_quota, asked)) == [3, 2, 1, 8, None]
    monkeypatch.setattr(parallel, "effective_n_jobs", lambda _: 200)  # a cluster
    assert parallel._within_quota(-1) == -1


def test_a_quota_of_one_processor_starts_no_workers(machine):
    machine("0::/job", {"job/cpu.max": "100 100"})
    with parallel.start_runner(-1, 0, 2) as runner:
        assert set(runner.map("", os.getpid, [(), ()])) == {os.getpid()}
