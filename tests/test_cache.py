import os
import shutil
from dataclasses import dataclass, replace
from importlib import metadata

import numpy as np
import pandas as pd
import pytest

import metalib
from metalib.base import cache
from metalib.models.bayes import sampling
from metalib.simulation import ProportionsScenario, runner, simulate

SCENARIO = ProportionsScenario(5, 0.0, 0.3)


@pytest.fixture
def begin_build(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "PACKAGE", shutil.copytree(cache.PACKAGE, tmp_path / "code"))

    def begin():
        monkeypatch.setenv(cache.FOLDER_VARIABLE, str(cache.results_folder()))

    begin()
    return begin


@pytest.fixture
def computes(begin_build, monkeypatch):
    """Simulate, check that the result is the true one, and say whether it had to be computed."""
    calls, totals = [], runner._totals
    monkeypatch.setattr(runner, "_totals", lambda *inputs: calls.append(1) or totals(*inputs))

    def run(scenario=SCENARIO, **options):
        calls.clear()
        options = {"replications": 10, "jobs": 1} | options
        simulated, computed = simulate([scenario], **options), bool(calls)
        with monkeypatch.context() as patch:
            patch.delenv(cache.FOLDER_VARIABLE)
            pd.testing.assert_frame_equal(
                simulated, simulate([scenario], **options), check_exact=True
            )
        return computed

    assert run()
    assert not run()
    return run


def edit(name):
    with (cache.PACKAGE / name).open("r+") as file:
        file.seek(0, os.SEEK_END)
        file.write("# edited\n")


@pytest.mark.parametrize(
    "options",
    [{"seed": 2}, {"level": 0.9}, {"replications": 11}, {"scenario": replace(SCENARIO, skew=0.5)}],
)
def test_other_parameters_recompute(computes, options):
    assert computes(**options)


@pytest.mark.parametrize(
    "name",
    ["engines/newton.py", "models/shared/counts.py", "simulation/runner.py", "papers/__init__.py"],
)
def test_other_code_recomputes(computes, begin_build, name):
    edit(name)
    begin_build()
    assert computes()
    assert not computes()


def test_code_edited_during_a_build_is_never_cached(computes, begin_build):
    edit("engines/newton.py")
    assert computes()
    begin_build()
    assert computes()


def test_other_versions_recompute(computes, begin_build, monkeypatch):
    version = metadata.version
    monkeypatch.setattr(
        metadata, "version", lambda name: "99" if name == "scipy" else version(name)
    )
    begin_build()
    assert computes()


def test_wording_and_figures_do_not_recompute(computes, begin_build):
    edit("formatting.py")
    edit("plots/forest.py")
    begin_build()
    assert not computes()


def test_a_users_own_design_is_not_cached(computes):
    @dataclass(frozen=True)
    class Mine(ProportionsScenario):
        pass

    assert computes(Mine(5, 0.0, 0.3))
    assert computes(Mine(5, 0.0, 0.3))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-40] + bytes([b[-40] ^ 1]) + b[-39:]],
    ids=["emptied", "cut short", "one bit"],
)
def test_a_damaged_entry_is_recomputed_and_replaced(computes, damage):
    (entry,) = cache.results_folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert computes()
    assert not computes()


def test_a_cache_that_cannot_be_written_costs_only_time(computes):
    shutil.rmtree(cache.home())
    cache.home().write_text("in the way")
    cache.prune(cache.results_folder())
    assert computes()


def test_only_long_unused_results_are_pruned(begin_build):
    current = cache.results_folder()
    old, recent, foreign = (current.with_name(name) for name in ("0" * 24, "1" * 24, "notes"))
    for folder in (current, old, recent, foreign):
        folder.mkdir(parents=True)
        os.utime(folder, None if folder == recent else (0, 0))
    cache.prune(current)
    assert set(cache.home().iterdir()) == {current, recent, foreign}


def test_mcmc_is_keyed_on_data_priors_draws_seed_and_versions(begin_build, monkeypatch):
    sampler = pytest.importorskip("metalib.models.bayes.sampler")
    calls = []

    def sample(problem, priors, lengths, warmup, seed):
        calls.append(1)
        shape, noise = (sampler.CHAINS, lengths[0], 2), np.random.default_rng(1).normal
        between = np.eye(2) * noise(1, 0.1, (*shape, 1))
        yield sampler.Draws(noise(size=(*shape, 1)), between, np.zeros(shape[:2], dtype=bool))

    def samples(table, **options):
        calls.clear()
        metalib.fit_accuracy(table, method="Bayes", **{"draws": 20} | options)
        return bool(calls)

    monkeypatch.setattr(sampler, "sample", sample)
    table = metalib.load("telomerase")
    assert samples(table)
    assert not samples(table.copy())
    assert samples(table.assign(tp=table.tp + (table.index == 3)))
    # The level counts, because sampling stops on the error of that level's limits.
    changes = {"seed": 2, "draws": 21, "max_draws": 30, "prior_tau_max": 2, "level": 0.9}
    assert all(samples(table, **{name: value}) for name, value in changes.items())
    monkeypatch.setattr(sampling, "version", lambda _: "99")
    assert samples(table)
