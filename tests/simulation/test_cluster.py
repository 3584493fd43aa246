"""A Dask scheduler and two workers, each a process of its own on this computer."""

import os
import socket
from dataclasses import dataclass

import pandas as pd
import pytest

from metalib import FitError, InputError
from metalib.simulation import ProportionsScenario, grid, simulate, workers

distributed = pytest.importorskip("distributed")

SCENARIOS = grid(ProportionsScenario, studies=[4, 6, 8], logit_mean=[0, 2], tau2=[0.1, 1])


@pytest.fixture
def cluster():
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as started:
        yield started


def test_a_worker_killed_midway_changes_nothing(cluster, tmp_path):
    # Defined here so that it travels to the workers whole.
    @dataclass(frozen=True)
    class Fatal(ProportionsScenario):
        def measure(self, generator, sets, level):
            if (self.studies, self.logit_mean, self.tau2) == (6, 2, 1):
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    pass
                else:
                    os.kill(os.getpid(), 9)
            (tmp_path / f"worker-{os.getpid()}").touch()
            return ProportionsScenario.measure(self, generator, sets, level)

    cluster.scale(2)
    cluster.wait_for_workers(2)
    fatal = [Fatal(**vars(scenario)) for scenario in SCENARIOS]
    survived = simulate(fatal, replications=40, cluster=cluster.scheduler_address)
    here = simulate(SCENARIOS, replications=40, jobs=1)
    pd.testing.assert_frame_equal(survived, here, check_exact=True)
    assert (tmp_path / "killed").exists()
    used = {int(mark.name.split("-")[1]) for mark in tmp_path.glob("worker-*")}
    assert len(used) >= 2
    assert os.getpid() not in used


def test_a_worker_with_other_code_is_refused(cluster, monkeypatch):
    cluster.scale(1)
    monkeypatch.setattr(workers, "numerics", lambda: "other code")
    monkeypatch.setenv("METALIB_CLUSTER", cluster.scheduler_address)
    with pytest.raises(InputError, match="another version of metalib"):
        simulate(SCENARIOS[:1], replications=10)


def test_a_cluster_without_workers_is_given_up(cluster, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_WITHOUT_WORKERS", 0.2)
    with pytest.raises(FitError, match="has no workers"):
        simulate(SCENARIOS[:1], replications=10, cluster=cluster.scheduler_address)


def test_an_address_where_nothing_answers_is_named(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at '{address}'"):
            simulate(SCENARIOS[:1], replications=10, cluster=address)
