"""The real notebooks, built through the command line on few replications."""

import json

import pytest

from metalib.cli import main
from metalib.resources import NOTEBOOKS

NAMES = sorted(path.stem for path in NOTEBOOKS.glob("*.py"))


def build(name, folder, **parameters):
    pairs = [word for key, value in parameters.items() for word in ("-p", key, str(value))]
    assert main(["build", name, "--quick", "--out", str(folder), *pairs]) == 0
    record = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
    return record, (folder / f"{name}.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", NAMES)
def test_a_quick_build_agrees_with_the_committed_report(name, tmp_path):
    record, page = build(name, tmp_path)
    committed = json.loads((NOTEBOOKS.parent / "reports" / f"{name}.json").read_text("utf-8"))
    assert "fewer replications" in page
    assert len(record["ledger"]) == len(committed["ledger"])
    assert list(record["fits"]) == list(committed["fits"])
    for label, fit in committed["fits"].items():
        for term, values in fit["estimates"].items():
            assert record["fits"][label]["estimates"][term] == pytest.approx(
                values, rel=1e-4, abs=1e-6
            )


@pytest.mark.parametrize("table", ["proportions_all_zero", "accuracy_excel_europe"])
def test_other_proportions_are_analysed_without_a_comparison(hard, tmp_path, table):
    data = hard / f"{table}.csv"
    record, page = build("pet_proportions", tmp_path, data=data, replications=10, level=0.9)
    assert record["ledger"] == []
    assert "90% CI" in page
    assert all(fit["notes"][0].split()[0] in page for fit in record["fits"].values())
    assert str(hard) not in page
