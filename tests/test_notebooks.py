"""The real notebooks, built through the command line on few replications."""

import json

import pandas as pd
import pytest

import metalib
from metalib.cli import main
from metalib.resources import NOTEBOOKS
from metalib.simulation.borrowing import synthetic_pain_trials

NAMES = sorted(path.stem for path in NOTEBOOKS.glob("*.py"))


def build(name, folder, **parameters):
    pairs = [word for key, value in parameters.items() for word in ("-p", key, str(value))]
    assert main(["build", name, "--quick", "--out", str(folder), *pairs]) == 0
    record = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
    return record, (folder / f"{name}.html").read_text(encoding="utf-8")


def numbers(fit):
    return pd.DataFrame(fit["estimates"], dtype=float).unstack().to_dict()


def assert_same_posterior(quick, full):
    """One posterior SD is four Monte Carlo errors of a median from 25 effective draws."""
    assert (quick["converged"], full["converged"]) == (False, True)
    for term, found in full["estimates"].items():
        if term.startswith("logit_"):
            expected = pytest.approx(found["estimate"], abs=found["se"])
            assert quick["estimates"][term]["estimate"] == expected


@pytest.mark.parametrize("name", NAMES)
def test_a_quick_build_agrees_with_the_committed_report(name, tmp_path):
    record, page = build(name, tmp_path)
    committed = json.loads((NOTEBOOKS.parent / "reports" / f"{name}.json").read_text("utf-8"))
    assert "fewer replications" in page
    assert len(record["ledger"]) == len(committed["ledger"])
    assert list(record["fits"]) == list(committed["fits"])
    for label, fit in committed["fits"].items():
        if fit["model"].endswith("Bayes"):
            assert_same_posterior(record["fits"][label], fit)
            continue
        expected = pytest.approx(numbers(fit), rel=1e-4, abs=1e-6, nan_ok=True)
        assert numbers(record["fits"][label]) == expected


@pytest.mark.parametrize("table", ["proportions_all_zero", "accuracy_excel_europe"])
def test_other_proportions_are_analysed_without_a_comparison(hard, tmp_path, table):
    data = hard / f"{table}.csv"
    record, page = build("pet_proportions", tmp_path, data=data, replications=10, level=0.9)
    assert record["ledger"] == []
    assert "90% CI" in page
    assert all(fit["notes"][0].split()[0] in page for fit in record["fits"].values())
    assert str(hard) not in page


def test_the_real_cd4_table_reproduces_the_separate_fits(outside, tmp_path):
    record, page = build("telomerase_cd4_brma", tmp_path, cd4=outside / "cd4.csv")
    entries = {(e["row"], e["column"]): e for e in record["ledger"]}
    separate = [entry for (row, _), entry in entries.items() if row == "CD4, separate"]
    assert [entry["verdict"] for entry in separate[:5]] == ["reproduced"] * 5
    assert separate[5]["computed"] == pytest.approx(379.8, abs=0.05)
    assert entries["CD4, joint", "ρ"]["verdict"] == "no_data"
    assert "Synthetic CD4" not in page


def test_an_accuracy_table_without_false_positives_gets_a_report(hard, tmp_path):
    data = hard / "accuracy_no_false_positives.csv"
    record, page = build("telomerase_cd4_brma", tmp_path, data=data, replications=10)
    assert record["ledger"] == []
    assert "specificity is 100% in every study" in page


@pytest.mark.parametrize("table", ["outcomes_scales_far_apart", "synthetic"])
def test_outcomes_with_estimates_get_pooled_results_and_forests(hard, tmp_path, table):
    data = hard / f"{table}.csv"
    if table == "synthetic":
        data = tmp_path / "synthetic.csv"
        synthetic_pain_trials(1).to_csv(data, index=False)
    record, page = build("hypertension_borrowing", tmp_path, data=data)
    assert {"Separate", "Joint"} < set(record["fits"])
    assert record["ledger"] == []
    assert page.count('alt="Forest plot of') == (3 if table == "synthetic" else 2)


def test_a_long_table_of_cutoffs_gets_a_report(outside, tmp_path):
    data = outside / "feno_long.csv"
    record, page = build("fnac_cage_mrem", tmp_path, data=data, thresholds="20,30", replications=10)
    assert record["ledger"] == []
    assert "2 (cut-off 20)" in page


@pytest.mark.parametrize(
    ("row", "jags"),
    [
        ("e", [(35.3, 27.6, 45.1), (35.5, 24.2, 48.5), (5.0, 3.0, 8.0), (7.5, 5.2, 11.0)]),
        ("f", [(35.3, 25.8, 46.8), (36.3, 22.6, 51.9), (4.8, 2.8, 7.7), (7.3, 4.7, 11.0)]),
    ],
)
def test_the_committed_joint_posteriors_match_an_independent_sampler(row, jags):
    path = NOTEBOOKS.parent / "reports" / "trisomy_paired_tests.json"
    found = json.loads(path.read_text("utf-8"))["fits"][f"11 studies, row {row}"]["estimates"]
    terms = [f"{m}[{t}]" for m in ("sensitivity", "specificity") for t in ("humerus", "femur")]
    for term, (median, *limits) in zip(terms, jags, strict=True):
        estimate, sd, lower, upper = (100 * value for value in found[term].values())
        if term.startswith("specificity"):
            estimate, lower, upper = 100 - estimate, 100 - upper, 100 - lower
        # Four Monte Carlo errors of two runs of 2,000 effective draws, in posterior SDs.
        assert estimate == pytest.approx(median, abs=0.16 * sd + 0.05)
        assert [lower, upper] == pytest.approx(limits, abs=0.34 * sd + 0.05)


def test_without_numpyro_the_trisomy_report_says_what_is_missing(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules.update(numpyro=None)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    record, page = build("trisomy_paired_tests", tmp_path)
    assert "Rows b, e and f are missing from this build. Bayesian fits need NumPyro" in page
    assert {"reproduced", "no_data"} <= {entry["verdict"] for entry in record["ledger"]}


def test_three_tests_with_gaps_get_a_report_that_shows_their_names_as_typed(tmp_path):
    table = metalib.load("trisomy")[:14].rename(
        columns=lambda c: c.replace("both", "humerus_femur_both")
    )
    for cell in ("tp", "fn", "fp", "tn"):
        table[f"<i>$x$_{cell}"] = table[f"femur_{cell}"][::-1].to_numpy()
    table.to_csv(tmp_path / "synthetic.csv", index=False)
    record, page = build("trisomy_paired_tests", tmp_path, data=tmp_path / "synthetic.csv")
    assert record["ledger"] == []
    assert record["fits"]["Joint"]["model"] == "unstructured normal, REML"
    assert "&lt;i&gt;$x$" in page
    assert "<i>$x$" not in page
