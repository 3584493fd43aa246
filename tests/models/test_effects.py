"""Two arms, rates, correlations, three levels and the published intervals.

R's values are from tests/reference/effects.R, whose studies are synthetic.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import metalib
from metalib import FitError, InputError, fit_outcomes, fit_proportions
from metalib.base.notes import of_kind
from metalib.models.shared.self_check import self_check

R = json.loads((Path(__file__).parents[1] / "reference" / "effects.json").read_text())
ARMS, LEVELS, INTERVALS = R["two_arms"], R["levels"], R["intervals"]
COLUMNS = ["treated_events", "treated_total", "control_events", "control_total"]


def labelled(columns):
    table = pd.DataFrame(columns)
    return table.assign(study=[f"Synthetic {n}" for n in table.get("study", table.index)])


def trials(*rows):
    return labelled(pd.DataFrame(rows, columns=COLUMNS))


def close(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), atol=tolerance, rtol=0)


def pooled(fit):
    return [*fit["mean[effect]"][:2], fit["tau2[effect]"].estimate]


def coefficients(fit):
    return list(fit.coefficients.values())


@pytest.fixture(scope="module")
def arms():
    return labelled(R["arms"])


@pytest.fixture(scope="module")
def times(arms):
    return arms.rename(columns=lambda name: name.replace("total", "time"))


@pytest.fixture(scope="module")
def fisher():
    table = labelled(R["single"])
    z = {"effect_estimate": np.arctanh(table.pop("r")), "effect_se": (table.pop("n") - 3) ** -0.5}
    return table.assign(**z)


@pytest.fixture(scope="module")
def rows():
    return labelled(R["rows"]).rename(columns={"estimate": "effect_estimate", "se": "effect_se"})


def test_the_exact_models_match_r(arms, times):
    # metafor takes the curvature numerically, to about three decimals.
    close(pooled(fit_outcomes(arms, model="exact")), ARMS["exact"], 1e-3)
    close(
        pooled(fit_outcomes(arms, model="exact", method="common"))[:2], ARMS["exact_common"], 1e-4
    )
    close(pooled(fit_outcomes(times, model="exact")), ARMS["exact_rates"], 2e-4)


@pytest.mark.parametrize("effect", ["OR", "RR", "RD", "IRR"])
def test_mantel_haenszel_matches_r(arms, times, effect):
    fit = fit_outcomes(times if effect == "IRR" else arms, model="mantel_haenszel", effect=effect)
    close(fit["mean[effect]"][:2], ARMS["mantel_haenszel"][effect])
    if effect == "OR":
        close(fit.heterogeneity().q, ARMS["mantel_haenszel_q"])
        close(100 * fit.study_estimates().weight, ARMS["mantel_haenszel_weights"])


def test_peto_matches_r(arms):
    fit = fit_outcomes(arms, model="peto")
    close([*fit["mean[effect]"][:2], fit.heterogeneity().q.item()], ARMS["peto"])


def test_the_normal_model_keeps_the_usual_correction_or_takes_the_users(arms):
    for effect, theirs in ARMS["normal"].items():
        close(pooled(fit_outcomes(arms, model="normal", effect=effect)), theirs, 1e-5)
    close(pooled(fit_outcomes(arms, correction=0.1)), ARMS["normal_tenth"], 1e-5)
    uncorrected = fit_outcomes(arms, correction=0)
    whole = arms[(arms.treated_events > 0) & (arms.control_events > 0)]
    close(pooled(uncorrected), pooled(fit_outcomes(whole)))
    assert len(of_kind(uncorrected.notes, "omission")[0].values["rows"]) == len(arms) - len(whole)


def test_the_default_changes_only_where_a_cell_is_empty(arms):
    default = fit_outcomes(arms)
    assert default.family == "hypergeometric"
    assert any("exact model was fitted" in note for note in default.notes)
    assert not any("correction" in getattr(note, "values", {}) for note in default.notes)
    assert fit_outcomes(arms[arms.treated_events * arms.control_events > 0]).method == "REML"


def test_leaving_out_the_only_empty_cell_keeps_the_model():
    fit = fit_outcomes(trials((0, 50, 4, 50), (3, 60, 7, 60), (5, 80, 6, 70), (2, 40, 9, 45)))
    assert {each.family for each in fit.leave_one_out().values()} == {"hypergeometric"}


@pytest.mark.parametrize("effect", ["OR", "RR", "RD"])
@pytest.mark.parametrize("options", [{}, {"method": "DL"}, {"model": "mantel_haenszel"}])
def test_trials_without_events_create_no_effect(effect, options):
    table = trials((4, 1080, 1, 270), *[(0, 40 * n, 0, 10 * n) for n in range(10, 23)])
    mean = fit_outcomes(table, effect=effect, **options)["mean[effect]"]
    assert mean.estimate == pytest.approx(0, abs=1e-6)
    if effect != "RD":
        assert mean.se == pytest.approx(1.12, abs=0.005)


def test_the_usual_correction_warns_of_the_effect_that_it_creates():
    table = trials((4, 1080, 1, 270), *[(0, 40 * n, 0, 10 * n) for n in range(10, 23)])
    fit = fit_outcomes(table, model="normal")
    assert fit["ratio[effect]"].upper < 1
    assert any("from the correction alone" in note for note in of_kind(fit.notes, "caution"))


@pytest.mark.parametrize("model", [None, "normal", "exact", "mantel_haenszel", "peto"])
def test_a_table_without_events_gives_no_ratio(model):
    with pytest.raises(InputError, match="no event occurred"):
        fit_outcomes(trials((0, 50, 0, 50), (0, 70, 0, 60)), model=model)


def test_at_no_heterogeneity_the_exact_model_has_the_common_effects_error():
    table = trials((3, 100, 6, 100), (4, 120, 8, 120), (2, 90, 4, 90), (0, 20, 1, 20))
    fit, common = (fit_outcomes(table, model="exact", method=m) for m in ("ML", "common"))
    assert fit["tau2[effect]"].estimate == 0
    close(fit["mean[effect]"], common["mean[effect]"])


def test_tables_that_cannot_support_the_exact_model_step_down_and_say_so():
    one_sided = fit_outcomes(trials((0, 50, 3, 50), (0, 70, 2, 60), (0, 40, 5, 40)))
    assert one_sided.family == "normal"
    assert "estimated at 0" in one_sided.simplified[0]
    both_sides = fit_outcomes(trials((0, 50, 3, 50), (2, 70, 0, 60), (0, 40, 1, 40)))
    assert both_sides.family == "hypergeometric"
    assert both_sides.simplified[0].values["form"] == "none"
    table = trials((0, 50, 3, 50), (0, 70, 2, 60), (3, 40, 5, 40), (4, 40, 5, 40), (6, 50, 2, 50))
    with pytest.raises(FitError, match="no finite estimate"):
        fit_outcomes(table.assign(setting=list("aabbb")), formula="setting")


@given(st.integers(0, 10_000), st.sampled_from(["OR", "RR", "RD"]))
def test_sparse_trials_give_a_mirrored_result_when_the_arms_are_swapped(seed, effect):
    generator = np.random.default_rng(seed)
    totals = generator.integers(1, 60, (generator.integers(1, 6), 2))
    events = generator.binomial(totals, generator.choice([0.02, 0.1, 0.95]))
    counts = np.stack([events, totals], axis=-1)
    model = generator.choice([None, "mantel_haenszel"])
    if effect != "RD" and (
        not events.any() or (effect == "OR" and (events.sum(1) % totals.sum(1) == 0).all())
    ):
        with pytest.raises(InputError, match="no ratio"):
            fit_outcomes(trials(*counts.reshape(-1, 4)), effect=effect, model=model)
        return
    one, other = (
        fit_outcomes(trials(*each.reshape(-1, 4)), effect=effect, model=model)["mean[effect]"]
        for each in (counts, counts[::-1, ::-1])
    )
    assert np.isfinite(one).all()
    assert one.se > 0
    close([one.estimate, one.se], [-other.estimate, other.se], 1e-4)


def test_the_exact_model_takes_covariates(arms):
    fit = fit_outcomes(arms, model="exact", formula="x")
    plain = fit_outcomes(arms, model="exact")
    statistic = 2 * (fit.log_likelihood - plain.log_likelihood)
    assert fit.covariate_tests().statistic["x"] == pytest.approx(statistic, abs=1e-5)
    assert fit.explained_variance().without.item() == pytest.approx(pooled(plain)[2], abs=1e-5)


def test_rates_match_r(arms):
    table = labelled({"events": arms.treated_events, "time": arms.treated_total})
    for model, theirs in (("poisson", ARMS["poisson"]), ("normal", ARMS["normal_rate"])):
        fit = fit_proportions(table, model=model)
        close([*fit["log_rate"][:2], fit["tau2"].estimate], theirs, 2e-4)
        assert fit["rate"].estimate == pytest.approx(np.exp(theirs[0]), rel=1e-3)
    studies = fit.study_estimates()
    close(studies.upper, stats.chi2.ppf(0.975, 2 * studies.events + 2) / 2 / studies.time)


def test_rates_without_events_get_an_exact_limit():
    fit = fit_proportions(labelled({"events": [0, 0], "time": [120.5, 79.5]}))
    close(fit["rate"][2:], [0, -np.log(0.025) / 200])


def test_correlations_are_pooled_as_z_and_shown_as_correlations():
    shown = fit_outcomes(labelled(R["single"]))["correlation[effect]"]
    close([shown.estimate, *shown[2:]], INTERVALS["correlation"])


def test_published_intervals_match_r(fisher):
    for interval in ("hartung_knapp", "robust"):
        close(fit_outcomes(fisher, interval=interval)["mean[effect]"], INTERVALS[interval])
    alike = fisher.assign(effect_se=fisher.effect_se * 30**0.5)
    modified = fit_outcomes(alike, interval="modified_hartung_knapp")
    close(modified["mean[effect]"], INTERVALS["modified"])
    assert modified.with_interval("hartung_knapp")["mean[effect]"].se < modified["mean[effect]"].se


def test_hartung_and_knapps_meta_regression_matches_r(fisher):
    options = {"interval": "hartung_knapp", "tau2_interval": "q_profile"}
    fit = fit_outcomes(fisher, formula="x + group", **options)
    close(coefficients(fit), INTERVALS["regression"])
    close(fit.covariate_tests().p_small_sample["all"], INTERVALS["regression_test"][1])
    close(fit["tau2[effect]"][2:], INTERVALS["residual_q_profile"][1:])
    close(fit_outcomes(fisher, formula="x").explained_variance().r2, INTERVALS["r2"])


def test_intervals_of_heterogeneity_match_r(fisher):
    fit = fit_outcomes(fisher, tau2_interval="q_profile")
    close(fit["tau2[effect]"][2:], INTERVALS["q_profile"][0][1:])
    close(fit["i2[effect]"].times(100)[2:], INTERVALS["q_profile"][1][1:], 1e-4)
    close(fit.refit(tau2_interval="profile")["tau2[effect]"][2:], INTERVALS["profile"][1:], 1e-5)
    agreeing = fit_outcomes(fisher.assign(effect_se=5.0), tau2_interval="q_profile")
    assert any("is empty" in note for note in of_kind(agreeing.notes, "caution"))


@pytest.mark.parametrize("interval", ["hartung_knapp", "robust"])
def test_outcomes_that_are_unrelated_get_the_intervals_that_each_has_alone(fisher, interval):
    other = {"other_estimate": fisher.x.mask(fisher.index < 2), "other_se": 0.3}
    table = fisher.assign(**other, corr_effect_other=0.0)
    table["other_se"] = table.other_se.where(table.other_estimate.notna())
    options = {"interval": interval, "tau2_interval": "profile"}
    both, alone = (
        fit_outcomes(table, covariance="diagonal", **options),
        fit_outcomes(fisher, **options),
    )
    for term in ("mean[effect]", "tau2[effect]"):
        close(both[term], alone[term], 1e-5)


@pytest.mark.parametrize(
    ("case", "options"),
    [("independent", {}), ("correlated", {"correlation": 0.6}), ("ml", {"method": "ML"})],
)
def test_three_levels_match_r(rows, case, options):
    fit, theirs = (
        fit_outcomes(rows, rows="multilevel", tau2_interval="profile", **options),
        LEVELS[case],
    )
    variances = np.array([fit["tau2[effect]"], fit["tau2_within[effect]"]])
    close(fit["mean[effect]"], theirs["model"], 1e-5)
    close(variances[:, [0, 2, 3]], theirs["profile"], 2e-5)
    close(fit.log_likelihood, theirs["log_likelihood"])
    robust = fit.with_interval("robust")
    close(robust["mean[effect]"], theirs["robust"], 1e-5)
    close(robust.degrees_of_freedom("effect"), theirs["df"], 1e-4)
    close(fit.study_estimates().weight, theirs["weights"], 1e-5)
    close(fit.study_estimates().shrunken, theirs["shrunken"], 1e-5)


def test_a_robust_meta_regression_matches_r(rows):
    fit = fit_outcomes(rows, rows="multilevel", correlation=0.6, formula="type", interval="robust")
    close(coefficients(fit), LEVELS["regression"]["robust"], 1e-5)
    [test] = [note.values for note in of_kind(fit.notes, "test")]
    ours = [test[name] for name in ("statistic", "p", "f", "residual_df", "p_small_sample")]
    close(ours, LEVELS["regression"]["test"], 1e-4)


def test_few_robust_degrees_of_freedom_are_warned_of(rows):
    def warnings(table):
        fit = fit_outcomes(table, rows="multilevel", interval="robust")
        return [note for note in of_kind(fit.notes, "caution") if "robust" in note.values]

    assert not warnings(rows)
    assert "degrees of freedom" in warnings(rows[:12])[0]


def test_a_group_of_one_study_makes_a_robust_test_doubtful(rows):
    table = rows.assign(setting=np.where(rows.study == "Synthetic 7", "rare", "usual"))
    fit = fit_outcomes(table, rows="multilevel", interval="robust", formula="setting")
    assert "single study" in of_kind(fit.notes, "test")[0].values["doubt"]


@pytest.mark.parametrize("interval", ["robust", "modified_hartung_knapp"])
def test_one_study_has_no_residual_and_keeps_its_own_interval(fisher, interval):
    fit = fit_outcomes(fisher[:1], interval=interval)
    close(fit["mean[effect]"], fit_outcomes(fisher[:1])["mean[effect]"])
    assert any("no residual" in note for note in fit.simplified)


def test_no_correction_is_refused_where_every_study_needs_one():
    with pytest.raises(InputError, match="Leave out correction"):
        fit_outcomes(trials((0, 50, 3, 50), (2, 70, 0, 60)), correction=0)


def test_three_levels_leave_out_a_study_and_not_a_row(rows):
    fit = fit_outcomes(rows, rows="multilevel", correlation=0.6)
    refits = fit.leave_one_out()
    assert [each.rows for each in refits.values()] == (
        35 - rows.groupby("study", sort=False).size()
    ).tolist()
    without = fit_outcomes(rows[rows.study != "Synthetic 7"], rows="multilevel", correlation=0.6)
    close(refits["Synthetic 7"]["mean[effect]"], without["mean[effect]"])
    moves = [
        abs(each["mean[effect]"].estimate - fit["mean[effect]"].estimate)
        for each in refits.values()
    ]
    assert np.corrcoef(moves, fit.influence())[0, 1] > 0.95


def test_three_levels_step_down_with_one_row_a_study_or_one_study(fisher, rows):
    single_rows = fit_outcomes(fisher, rows="multilevel", correlation=0.6)
    close(pooled(single_rows), pooled(fit_outcomes(fisher)))
    one_study = fit_outcomes(rows[rows.study == "Synthetic 7"], rows="multilevel")
    assert single_rows.simplified
    assert one_study.simplified
    assert np.isnan(one_study["tau2[effect]"].estimate)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("arms", {"model": "exact", "effect": "RR"}, "normal, mantel_haenszel"),
        ("arms", {"model": "exact", "correction": 0.5}, "does not apply"),
        ("arms", {"model": "exact", "method": "DL"}, "ML, common"),
        ("arms", {"model": "exact", "interval": "hartung_knapp"}, "Only the normal model"),
        ("arms", {"model": "peto", "formula": "x"}, "takes no covariates"),
        ("arms", {"correction": -1}, "0 to 10"),
        ("fisher", {"model": "peto"}, "two arms"),
        ("rows", {"interval": "hartung_knapp"}, "share a study"),
        ("rows", {"tau2_interval": "q_profile"}, "Use profile"),
        ("rows", {"rows": "multilevel", "method": "DL"}, "REML, ML"),
        ("rows", {"rows": "multilevel", "correlation": -0.5}, "above -0.143"),
    ],
)
def test_options_that_do_not_go_together_are_refused(request, table, options, message):
    with pytest.raises(InputError, match=message):
        fit_outcomes(request.getfixturevalue(table), **options)


def test_the_new_models_check_themselves(arms, rows, fisher):
    fits = {
        "small_sample": fit_outcomes(arms, model="exact"),
        "robust": fit_outcomes(rows, rows="multilevel"),
        "modified_hartung_knapp": fit_outcomes(fisher, interval="modified_hartung_knapp"),
    }
    for rule, fit in fits.items():
        check = self_check(fit).iloc[0]
        assert 0.85 < check.conventional < check[rule]
        assert check[rule] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / check.reviews)


@pytest.mark.parametrize(
    ("file", "options", "term", "expected"),
    [
        ("catheters_rare_events", {}, "mean[effect]", [-1.3532, 0.3510]),
        ("catheters_rare_events", {"model": "peto"}, "mean[effect]", [-1.1057, 0.1916]),
        ("warfarin_rates", {"model": "exact"}, "mean[effect]", [-1.0327, 0.1626]),
        ("adherence_correlations", {}, "correlation[effect]", [0.1488]),
        ("lidocaine", {"interval": "hartung_knapp"}, "mean[effect]", [0.5677, 0.1566, 0.1652]),
        ("delinquency_multilevel", {"rows": "multilevel"}, "mean[effect]", [0.4268, 0.1184]),
    ],
)
def test_published_reviews(outside, file, options, term, expected):
    fit = metalib.fit(outside / f"{file}.csv", **options)
    close(fit[term][: len(expected)], expected, 6e-5)
