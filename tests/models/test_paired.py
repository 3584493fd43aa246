import json
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp

import metalib
from metalib import fit_accuracy, fit_outcomes, fit_paired
from metalib.base.errors import InputError
from metalib.base.resources import DATA
from metalib.cli import main
from metalib.papers.trikalinos2013 import described as paper
from metalib.simulation.paired import ODDS_RATIOS, TRUTH, PairedScenario

PRINTED, COMPLETED = metalib.load("trisomy"), metalib.load("trisomy_completed")
CELLS = ["tp", "fn", "fp", "tn"]
GAP = "sensitivity_difference[humerus,femur]"


def synthetic(studies=8, seed=1, unreported=0):
    return PairedScenario(studies, unreported).draw(np.random.default_rng(seed))


def one_test(table, test):
    return table[["study", *(f"{test}_{c}" for c in CELLS)]].set_axis(["study", *CELLS], axis=1)


def several_tests(tests, studies=12, size=300):
    """Synthetic people whose results are linked through one shared severity."""
    generator, table = np.random.default_rng(3), {"study": [f"S{n}" for n in range(studies)]}
    for centre, (positive, negative) in ((1, ("tp", "fn")), (-1.5, ("fp", "tn"))):
        score = centre + generator.normal(size=(studies, size))
        score = score + generator.logistic(size=(len(tests), studies, size))
        results = score + generator.normal(0, 0.5, (len(tests), studies, 1)) > 0
        for test, result in zip(tests, results, strict=True):
            table |= {f"{test}_{positive}": result.sum(1), f"{test}_{negative}": (~result).sum(1)}
        for (a, first), (b, second) in combinations(zip(tests, results, strict=True), 2):
            table[f"{a}_{b}_both_{positive}"] = (first & second).sum(1)
    return pd.DataFrame(table)


@pytest.mark.parametrize(
    ("table", "row", "rates", "digit"),
    [
        (PRINTED, "a", [35.16, 35.97, 5.06, 7.57], 0.01),
        (COMPLETED, "a", [36.86, 35.97, 5.01, 7.57], 0.01),
        (COMPLETED, "c", [37.3, 37.5, 30.9, 4.9, 7.6, 3.0], 0.1),
        (COMPLETED, "d", [37.5, 36.4, 27.5, 4.9, 7.3, 2.8], 0.1),
    ],
)
def test_the_normal_rows_match_metafor(table, row, rates, digit):
    quantities = paper.quantities(fit_paired(table[:11], **paper.ROWS[row]))
    ours = [quantities[name].found.estimate for name in paper.RATES if name in quantities]
    assert ours == pytest.approx(rates, abs=digit / 2)


@pytest.mark.parametrize("studies", [11, 30])
def test_the_structured_covariance_converges_on_the_example(studies):
    free = fit_paired(COMPLETED[:studies], **paper.ROWS["c"])
    fit = fit_paired(COMPLETED[:studies], covariance="structured", **paper.ROWS["c"])
    assert len(np.unique(fit.between.round(9))) == 13
    assert fit.log_likelihood < free.log_likelihood


def brute_force(table, means, between, ratios):
    """By a plain grid over the effects, with cells by bisection and every table listed."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    values, axes = np.linalg.eigh(between)
    factor = axes[:, values > 1e-10] * np.sqrt(values[values > 1e-10])
    index = np.array(list(product(range(32), repeat=factor.shape[1])))
    rates = expit(means + nodes[index] @ factor.T)
    logs = np.zeros((len(table), len(index))) + np.log(weights[index] / weights.sum()).sum(1)
    groups = (("tp", "fn", rates[:, :2].T), ("fp", "tn", 1 - rates[:, 2:].T))
    for (yes, no, (a, b)), ratio in zip(groups, ratios, strict=True):
        low, high = np.maximum(a + b - 1, 0), np.minimum(a, b)
        for _ in range(45):
            p = (low + high) / 2
            above = p * (1 - a - b + p) > ratio * (a - p) * (b - p)
            low, high = np.where(above, low, p), np.where(above, p, high)
        cells = np.column_stack([p, a - p, b - p, 1 - a - b + p])
        for at, row in table.iterrows():
            x, y, n = row[f"A_{yes}"], row[f"B_{yes}"], row[f"A_{yes}"] + row[f"A_{no}"]
            joint = row[f"both_{yes}"]
            joints = range(max(x + y - n, 0), min(x, y) + 1) if np.isnan(joint) else [int(joint)]
            tables = np.array([[j, x - j, y - j, n - x - y + j] for j in joints])
            ways = stats.multinomial.logpmf(tables, n, [0.25] * 4) + n * np.log(4)
            logs[at] += logsumexp(np.log(cells) @ tables.T + ways, axis=1)
    return logsumexp(logs, axis=1).sum()


def test_the_default_fit_is_the_maximum_of_a_brute_force_likelihood():
    rows = [[3, 5, 2, 8, 5, 3, 1, 9, 3, 1], [7, 2, 1, 9, 6, 3, 4, 6, 5, 0]]
    rows += [[2, 8, 5, 5, 2, 8, 3, 7, 1, 3], [6, 3, 0, 9, 8, 1, 2, 7, np.nan, 0]]
    rows += [[4, 4, 3, 9, 2, 6, 6, 6, 2, np.nan], [8, 2, 4, 6, 4, 6, 1, 9, 4, 1]]
    columns = [*(f"{test}_{cell}" for test in "AB" for cell in CELLS), "both_tp", "both_fp"]
    table = pd.DataFrame(rows, columns=columns).assign(study=list("abcdef"))
    fit = fit_paired(table)
    means, between = fit.means.to_numpy(), fit.between.to_numpy()
    ratios = np.array([fit[f"association_{group}"].estimate for group in ("diseased", "healthy")])
    peak = brute_force(table, means, between, ratios)
    assert fit.log_likelihood == pytest.approx(peak, abs=1e-3)
    for step in (-0.05, 0.05):
        assert brute_force(table, means + step * np.array([1, -1, 1, -1]), between, ratios) < peak
        assert brute_force(table, means, between * (1 + 2 * step), ratios) < peak
        assert brute_force(table, means, between, ratios * (1 + 2 * step)) < peak


def test_many_synthetic_studies_give_back_the_truth():
    fit = fit_paired(synthetic(80, unreported=20))
    truths = TRUTH | dict(
        zip(["association_diseased", "association_healthy"], ODDS_RATIOS, strict=True)
    )
    for term, truth in truths.items():
        assert abs(fit[term].estimate - truth) < 3 * fit[term].se, term


@pytest.mark.parametrize("model", ["multinomial", "normal"])
def test_separate_analyses_are_the_bivariate_model_of_each_test(model):
    fit = fit_paired(PRINTED[:11], model=model, covariance="separate")
    own = "binomial" if model == "multinomial" else model
    for test in fit.tests:
        alone = fit_accuracy(one_test(PRINTED[:11], test), model=own, rho_interval="wald")
        for term in ("sensitivity", "specificity", "tau2_sensitivity"):
            assert fit[f"{term}[{test}]"][:2] == pytest.approx(alone[term][:2], rel=1e-3)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from(["unstructured", "structured"]))
@pytest.mark.parametrize("model", ["multinomial", "normal"])
def test_swapping_the_tests_and_the_rows_flips_the_differences(model, seed, covariance):
    table = synthetic(9, seed, unreported=2)
    swapped = table[sorted(table, key=lambda name: name[0] != "B")][::-1]
    one, other = (fit_paired(t, model=model, covariance=covariance) for t in (table, swapped))
    for measure in ("sensitivity", "specificity"):
        estimate, se, lower, upper = one[f"{measure}_difference[A,B]"]
        flipped = other[f"{measure}_difference[B,A]"]
        assert flipped == pytest.approx((-estimate, se, -upper, -lower), abs=1e-4)


@pytest.mark.parametrize("model", ["multinomial", "normal"])
def test_a_parallel_design_has_no_pairing(model):
    table = synthetic().drop(columns=["both_tp", "both_fp"])
    fit = fit_paired(table.assign(design="parallel"), model=model)
    ignored = fit_paired(table, model=model, pairing=False)
    assert fit.log_likelihood == pytest.approx(ignored.log_likelihood)
    assert any("design is parallel" in note for note in fit.notes)


@pytest.mark.parametrize("tests", ["ABC", "ABCD"])
def test_more_tests_are_the_outcomes_model_with_phi_correlations(tests):
    table, outcomes = several_tests(tests), {}
    for test, (name, right, wrong) in product(tests, (("se", "tp", "fn"), ("sp", "tn", "fp"))):
        x, y = table[f"{test}_{right}"], table[f"{test}_{wrong}"]
        outcomes[f"{name}{test}_estimate"] = np.log(x / y)
        outcomes[f"{name}{test}_se"] = np.sqrt(1 / x + 1 / y)
    for (a, b), (name, cell) in product(combinations(tests, 2), (("se", "tp"), ("sp", "fp"))):
        p, q, both = (table[f"{of}_{cell}"] / 300 for of in (a, b, f"{a}_{b}_both"))
        outcomes[f"corr_{name}{a}_{name}{b}"] = (both - p * q) / np.sqrt(p * q * (1 - p) * (1 - q))
    expected = fit_outcomes(pd.DataFrame(outcomes).assign(study=table.study), correlation=0)
    fit = fit_paired(table, model="normal")
    assert (fit.model, fit.method) == ("unstructured normal", "REML")
    gap = expected.derive(lambda means: means["spB"] - means["spC"])
    assert fit["logit_specificity_difference[B,C]"] == pytest.approx(gap, abs=1e-5)
    assert (
        fit_paired(table, model="normal", covariance="structured").log_likelihood
        < fit.log_likelihood
    )


def test_an_unreported_correlation_is_the_weighted_mean_of_the_others():
    table = several_tests("ABC")
    p, q, both = (table[f"{of}_tp"][1:] / 300 for of in ("A", "B", "A_B_both"))
    mean = ((both - p * q) / np.sqrt(p * q * (1 - p) * (1 - q))).mean()
    table.loc[0, "A_B_both_tp"] = np.nan
    fit = fit_paired(table, model="normal")
    assert f"not reported by S0. It was taken as {mean:.2f}" in " ".join(fit.notes)
    assert fit.log_likelihood == pytest.approx(fit_paired(table, correlation=mean).log_likelihood)
    assert fit.log_likelihood != pytest.approx(fit_paired(table, correlation=0).log_likelihood)


def test_an_empty_cell_gets_the_stated_correction():
    table = COMPLETED[:11].copy()
    empty = (table.both_tp == table.humerus_tp) | (table.both_tp == table.femur_tp)
    fit = fit_paired(table, model="normal", correction=2)
    assert "2 was added" in " ".join(fit.notes)
    table.loc[empty, ["humerus_tp", "humerus_fn", "femur_tp", "femur_fn"]] += 2
    table.loc[empty, "both_tp"] += 1
    assert fit[GAP] == pytest.approx(fit_paired(table, model="normal")[GAP], abs=1e-6)


def test_simultaneous_intervals_and_the_four_scales():
    fit = fit_paired(COMPLETED[:11], **paper.ROWS["c"])
    term = f"logit_{GAP}"
    assert fit[term].se == pytest.approx(0.1545, abs=1e-4)
    multipliers = {"bonferroni": stats.norm.isf(0.025 / 6), "scheffe": stats.chi.ppf(0.95, 6)}
    for kind, multiplier in multipliers.items():
        value = fit_paired(COMPLETED[:11], simultaneous=kind, **paper.ROWS["c"])[term]
        assert value == fit.intervals(kind)[term]
        assert (value.upper - value.estimate) / value.se == pytest.approx(multiplier)
    a, b = (fit[f"specificity[{test}]"].estimate for test in fit.tests)
    assert fit["specificity_ratio[humerus,femur]"].estimate == pytest.approx(a / b)
    odds_ratio = a / (1 - a) * (1 - b) / b
    assert fit["specificity_odds_ratio[humerus,femur]"].estimate == pytest.approx(odds_ratio)


@pytest.mark.parametrize("model", ["multinomial", "normal"])
def test_a_covariate_finds_a_planted_effect(model):
    table = synthetic(14).drop(columns="both_tp").assign(ward=[0, 1] * 7)
    table["A_fn"] *= 1 + 9 * table.ward
    fit = fit_paired(table.assign(design="parallel", both_fp=np.nan), model=model, formula="ward")
    slope = fit["coefficient[sensitivity[A],ward]"]
    assert abs(slope.estimate + np.log(10)) < 3 * slope.se
    assert slope.upper < 0
    moved = [fit.at({"ward": ward})["logit_sensitivity[A]"].estimate for ward in (0, 1)]
    assert moved[1] - moved[0] == pytest.approx(slope.estimate)


@pytest.mark.parametrize("model", ["multinomial", "normal"])
@pytest.mark.parametrize(
    ("table", "note", "undefined"),
    [
        (synthetic().assign(A_fp=0, both_fp=np.nan), "100% in every study", "specificity"),
        (synthetic().assign(B_tp=0, B_fn=0, both_tp=np.nan), "No study informs", "sensitivity"),
        (synthetic()[:1], "Only one study", "sensitivity"),
        (synthetic()[:2], "diagonal covariance", None),
        (synthetic().assign(both_tp=np.nan, both_fp=np.nan), "no study", None),
    ],
)
def test_thin_tables_are_simplified_with_a_note(model, table, note, undefined):
    fit = fit_paired(table, model=model)
    assert note in " ".join(fit.notes)
    assert np.isnan(fit[f"{undefined or 'sensitivity'}_difference[A,B]"].se) == bool(undefined)
    assert np.isfinite(fit["sensitivity[A]"]).all()


def test_the_limits_of_a_difference_are_possible_differences():
    two_studies = PRINTED[PRINTED.study.isin(["Benacerraf 1991", "Rodis 1991"])]
    gap = fit_paired(two_studies, model="normal", interval="t")[GAP]
    assert gap.se * stats.t.ppf(0.975, 1) > 1 + abs(gap.estimate)
    assert (gap.lower, gap.upper) == (-1, 1)


def test_an_infinite_odds_ratio_is_not_reported():
    table = synthetic()
    fit = fit_paired(table.assign(both_tp=np.minimum(table.A_tp, table.B_tp)))
    assert "association_diseased" not in fit.estimates
    assert "same end of its possible range" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "REML"}, "multinomial model's method"),
        ({"ridge": 0.5}, "ridge does not apply"),
        ({"seed": 1}, "seed does not apply to ML"),
        ({"model": "normal", "ridge": 0.5, "ridge_studies": "Nobody"}, "names Nobody"),
        ({"model": "normal", "correction": 0}, "correction cannot be 0"),
        ({"model": "normal", "correlation": 0.3, "pairing": False}, "ignores pairing"),
        ({"method": "Bayes", "draws": 2.5}, "draws cannot be 2.5"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_paired(PRINTED, **options)


def test_without_numpyro_the_fix_is_named(monkeypatch):
    monkeypatch.setattr("metalib.models.bayes.sampling.find_spec", lambda name: None)
    with pytest.raises(InputError, match="python -m pip install numpyro"):
        fit_paired(PRINTED, method="Bayes")


def test_the_command_line_fits_the_default_model(capsys):
    assert main(["fit", str(DATA / "trisomy.csv"), "-p", "covariance", "structured", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["kind"], printed["model"]) == ("paired", "structured multinomial, ML")
    assert printed["estimates"][GAP]["se"] > 0
