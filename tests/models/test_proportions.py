import json
import math
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, logit, logsumexp

import metalib
from metalib import FitError, InputError, fit_proportions
from metalib.base.notes import of_kind

PET = metalib.load("pet")
GROUPED = pd.DataFrame(
    {
        "events": [3, 9, 4, 20, 11, 25, 6],
        "total": [30, 41, 52, 60, 28, 55, 33],
        "year": [2001, 2004, 1999, 2015, 2012, 2019, 2008],
        "care setting": ["home", "home", "home", "ward", "ward", "ward", "home"],
        "arm": [1, 2, 1, 2, 3, 3, 1],
    }
)


def table(events, totals, **covariates):
    return pd.DataFrame({"events": events, "total": totals, **covariates})


def joint_density(studies, mean, tau2):
    """Each study's log-density on a fine grid of true logits: no code shared with the engine."""
    z = np.linspace(-9, 9, 40_001)
    logits = mean + math.sqrt(tau2) * z
    events, totals = studies.events.to_numpy()[:, None], studies.total.to_numpy()[:, None]
    prior = stats.norm.logpdf(z) + math.log(z[1] - z[0])
    return logits, stats.binom.logpmf(events, totals, expit(logits)) + prior


def brute_force(studies, mean, tau2):
    return logsumexp(joint_density(studies, mean, tau2)[1], axis=1).sum()


@pytest.mark.parametrize(
    ("measure", "mean", "tau2", "limits"),
    [
        ("sensitivity", (2.2017, 0.4382), 0.9725, (1.402, 3.405, 0.166, 5.284)),
        ("specificity", (2.2653, 0.4893), 1.2284, (1.350, 3.592, 0.208, 6.595)),
    ],
)
def test_hamza_2008_table_3_exact_rows(measure, mean, tau2, limits):
    fit = fit_proportions(PET, measure=measure)
    assert (*fit["logit_mean"][:2], fit["tau2"].estimate) == pytest.approx((*mean, tau2), abs=1e-4)
    assert fit["logit_mean"][2:] + fit["tau2"][2:] == pytest.approx(limits, abs=1e-3)


@pytest.mark.parametrize(
    ("measure", "mean", "tau2", "tau2_se", "limits"),
    [
        ("sensitivity", (1.7432, 0.3193), 0.4818, 0.45, (0.014, 2.078)),
        ("specificity", (1.6572, 0.3217), 0.4159, 0.47, (0, 2.127)),
    ],
)
def test_hamza_2008_table_3_approximate_rows(measure, mean, tau2, tau2_se, limits):
    options = {"measure": measure, "model": "normal", "correct": "all"}
    fit = fit_proportions(PET, **options)
    assert (*fit["logit_mean"][:2], fit["tau2"].estimate) == pytest.approx((*mean, tau2), abs=1e-4)
    assert fit["tau2"].se == pytest.approx(tau2_se, abs=0.005)
    assert fit_proportions(PET, method="ML", **options)["tau2"][2:] == pytest.approx(
        limits, abs=1e-3
    )
    assert of_kind(fit.notes, "assumption") == ["0.5 was added to each cell of every study."]


@pytest.mark.parametrize(
    ("name", "mean", "tau2", "decimals"),
    [
        ("rare_and_huge", -12.2051, 0.5039, (4, 4)),
        ("half_at_extremes", -0.167, 49.2, (3, 1)),
        ("empty_study", -1.6734, 0.5122, (4, 4)),
    ],
)
def test_hard_tables_against_checked_values_and_brute_force(hard, name, mean, tau2, decimals):
    """The values were computed outside metalib; `brute_force` checks the likelihood at them."""
    studies = metalib.read(hard / f"proportions_{name}.csv")
    fit = fit_proportions(studies)
    estimates = fit["logit_mean"].estimate, fit["tau2"].estimate
    assert tuple(map(round, estimates, decimals)) == (mean, tau2)
    assert fit.log_likelihood == pytest.approx(brute_force(studies, *estimates), abs=1e-5)
    upper = fit["tau2"].upper
    held = optimize.minimize_scalar(lambda m: -brute_force(studies, m, upper), (mean - 1, mean))
    assert 2 * (fit.log_likelihood + held.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_an_empty_study_is_left_out_with_a_note(hard):
    fit = fit_proportions(metalib.read(hard / "proportions_empty_study.csv"))
    assert fit.studies == 4
    assert "'B'" in fit.notes[0]


@pytest.mark.parametrize("model", ["binomial", "normal"])
def test_no_events_give_zero_with_an_exact_limit(hard, model):
    studies = metalib.read(hard / "proportions_all_zero.csv")
    record = fit_proportions(studies, model=model).to_dict()
    upper = pytest.approx(1 - 0.025 ** (1 / 244))
    assert record["estimates"]["proportion"] == {
        "estimate": 0,
        "se": None,
        "lower": 0,
        "upper": upper,
    }
    assert record["estimates"]["logit_mean"]["estimate"] is None
    assert "0% in every study" in record["notes"][0]
    mirrored = fit_proportions(studies.assign(events=studies.total), model=model)
    assert 1 - mirrored["proportion"].lower == upper


def test_one_study_gets_its_exact_interval():
    fit = fit_proportions(table([7], [20]))
    assert fit["proportion"][2:] == pytest.approx(stats.binomtest(7, 20).proportion_ci())
    assert "Only one study" in fit.notes[-1]
    with pytest.raises(InputError, match="exact interval only"):
        fit.profile("tau2")


def test_identical_rates_put_tau2_on_the_boundary():
    fit = fit_proportions(table([10, 20, 30], [50, 100, 150]))
    assert fit["logit_mean"][:2] == pytest.approx((logit(0.2), (300 * 0.2 * 0.8) ** -0.5))
    assert fit["tau2"].estimate == fit["tau2"].lower == 0 < fit["tau2"].upper
    assert fit.convergence.boundary
    assert "boundary" in of_kind(fit.notes, "caution")[0]


def test_studies_of_a_billion_agree_with_the_normal_limit():
    studies = table([5e8, 3e8, 1e7, 4e8], [1e9, 1e9, 1e8, 5e8])
    logits = logit(studies.events / studies.total)
    fit = fit_proportions(studies, interval="wald")
    assert fit["logit_mean"][:2] == pytest.approx((logits.mean(), logits.std(ddof=0) / 2), abs=1e-5)


def test_the_higher_of_two_peaks_is_found():
    studies = table([5000, 5010, 4990, 2], [10_000, 10_000, 10_000, 40])
    fit = fit_proportions(studies, interval="wald")
    at_zero = brute_force(studies, logit(studies.events.sum() / studies.total.sum()), 0)
    assert at_zero > brute_force(studies, logit(studies.events.sum() / studies.total.sum()), 1e-4)
    assert fit.log_likelihood > at_zero + 0.5


def test_shrunken_estimates_are_posterior_means():
    fit = fit_proportions(GROUPED)
    logits, density = joint_density(GROUPED, fit["logit_mean"].estimate, fit["tau2"].estimate)
    means = np.exp(density - logsumexp(density, axis=1, keepdims=True)) @ logits
    studies = fit.study_estimates()
    assert logit(studies.shrunken).tolist() == pytest.approx(means, abs=1e-6)
    assert studies[["lower", "upper"]].iloc[0].tolist() == pytest.approx(
        stats.binomtest(3, 30).proportion_ci()
    )


def test_duchenne_prevalence(outside):
    fit = fit_proportions(metalib.read(outside / "duchenne.csv"), interval="wald")
    rate, _, lower, upper = fit["proportion"].times(1000)
    assert (rate, lower, upper) == pytest.approx((0.2223, 0.2061, 0.2399), abs=1e-4)


counts = st.integers(1, 300).flatmap(lambda n: st.tuples(st.integers(0, n), st.just(n)))


@given(st.lists(counts, min_size=2, max_size=8), st.sampled_from(["binomial", "normal"]))
def test_reversing_rows_and_swapping_outcomes_only_flips_the_sign(rows, model):
    assume(any(0 < events < total for events, total in rows))
    studies = table(*zip(*rows, strict=True))
    mirrored = studies.assign(events=studies.total - studies.events).iloc[::-1]
    one, other = (fit_proportions(t, model=model, interval="wald") for t in (studies, mirrored))
    assert one["logit_mean"].estimate == pytest.approx(-other["logit_mean"].estimate, abs=1e-4)
    assert one["tau2"].estimate == pytest.approx(other["tau2"].estimate, rel=1e-4, abs=1e-5)


def test_shifting_a_covariate_changes_only_the_intercept():
    raw = fit_proportions(GROUPED, formula="year")
    centred = fit_proportions(GROUPED.assign(year=GROUPED.year - 2008), formula="~ year")
    for term in ("coefficient[year]", "logit_mean", "tau2"):
        assert raw[term] == pytest.approx(centred[term], abs=1e-5, nan_ok=True)


@pytest.mark.parametrize("formula", ["care setting", "`care setting`", "C(`care setting`)"])
def test_groups_are_predicted_at_their_own_means(formula):
    fit = fit_proportions(GROUPED, formula=formula)
    cells = fit_proportions(GROUPED, formula="0 + `care setting`")
    predicted = fit.predict(pd.DataFrame({"care setting": ["ward"]})).iloc[0]
    estimate, _, lower, upper = cells["coefficient[care setting[ward]]"]
    assert predicted[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        expit([estimate, lower, upper]), abs=1e-5
    )
    with pytest.raises(InputError, match="home, ward"):
        fit.predict(pd.DataFrame({"care setting": ["clinic"]}))


def test_a_number_can_be_a_grouping():
    fit = fit_proportions(GROUPED, formula="C(arm)", interval="wald")
    assert [t for t in fit.estimates if "arm" in t] == [
        f"coefficient[C(arm)[T.{n}]]" for n in (2, 3)
    ]


def test_a_blank_covariate_leaves_the_study_out_with_a_note():
    blank = GROUPED.assign(study=list("ABCDEFG"), year=GROUPED.year.mask(GROUPED.index == 2))
    fit = fit_proportions(blank, formula="year", interval="wald")
    assert fit.studies == 6
    assert "Left out for not reporting year: C." in fit.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "beta"}, "binomial, normal"),
        ({"method": "REML"}, "Use one of: ML"),
        ({"level": 95}, "such as 0.95"),
        ({"interval": "exact"}, "profile, wald"),
        ({"nodes": 0}, "1 to 200"),
        ({"correction": 0.5}, "does not apply to the binomial"),
        ({"model": "normal", "nodes": 5}, "does not apply to the normal"),
        ({"model": "normal", "correction": -1}, "0.5 is usual"),
        ({"measure": "sensitivity"}, "needs the columns tp"),
        ({"formula": "age"}, "'age' in the formula is not a covariate.*year"),
        ({"formula": "print(year)"}, "not a covariate"),
        ({"formula": "events ~ year"}, "right-hand side only"),
        ({"formula": "year +* arm("}, "cannot be read"),
        ({"formula": "0"}, "names no covariate"),
        ({"formula": "C(year)"}, "has 7 groups"),
        ({"formula": "year * C(arm) * `care setting`"}, "need at least"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_proportions(GROUPED, **options)


def test_a_redundant_covariate_is_named():
    with pytest.raises(InputError, match="twice adds nothing"):
        fit_proportions(GROUPED.assign(twice=2 * GROUPED.year), formula="year + twice")


def test_a_zero_cell_needs_a_correction():
    with pytest.raises(InputError, match=r"zero cell.*\(20, 29\)"):
        fit_proportions(PET, measure="sensitivity", model="normal", correction=0)


def test_likelihoods_without_a_maximum_are_not_reported():
    extremes = fit_proportions(table([0, 12, 0], [10, 12, 30]))
    assert (extremes.method, extremes["proportion"].estimate) == ("exact", 12 / 52)
    assert "no finite estimate" in extremes.simplified[0]
    separated = table([0, 0, 5, 9], [10, 12, 30, 25], study=list("ABCD"), group=list("xxyy"))
    with pytest.raises(FitError, match=r"\(A, B\)"):
        fit_proportions(separated, formula="group")


def test_a_result_is_frozen_serialisable_and_escaped():
    studies = table([0, 5, 9], [10, 30, 25], study=["<b>", "B", "C"])
    fit = fit_proportions(studies, model="normal")
    with pytest.raises(FrozenInstanceError):
        fit.level = 0.9
    record = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert list(record) == ["kind", "model", "studies", "converged", "estimates", "notes"]
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" in fit.summary()


def test_a_result_keeps_its_small_sample_note_when_it_is_stored_unread():
    pet = metalib.load("pet")
    fit = metalib.fit_proportions(pet, measure="sensitivity", interval="wald")
    wider = metalib.fit_proportions(pet, measure="sensitivity", interval="small_sample")
    (note,) = pickle.loads(pickle.dumps(fit)).notes
    assert "{:.4f} to {:.4f}".format(*wider["proportion"][2:]) in note
