"""Pinned values from metafor and lme4; see tests/reference/proportions.R."""

import json
from math import log
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess

from metalib import fit_proportions

CASES = json.loads((Path(__file__).parents[1] / "reference/proportions.json").read_text())["cases"]
pytestmark = pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])


def close(expected):
    return pytest.approx(expected, abs=1e-4)


def assert_same_fit(fit, pinned):
    terms = [term for term in fit.estimates if term.startswith("coefficient")] or ["logit_mean"]
    assert [fit[term].estimate for term in terms] == close(pinned["coefficients"])
    assert [fit[term].se for term in terms] == close(pinned["se"])
    assert fit["tau2"].estimate == close(pinned["tau2"])


@pytest.mark.parametrize(("name", "formula"), [("binomial", None), ("binomial_dose", "dose")])
def test_binomial_model_agrees_with_lme4(case, name, formula):
    fit = fit_proportions(pd.DataFrame(case["table"]), interval="wald", formula=formula)
    assert_same_fit(fit, case[name])


def test_one_node_is_the_laplace_approximation(case):
    fit = fit_proportions(pd.DataFrame(case["table"]), interval="wald", nodes=1)
    estimates = [fit["logit_mean"].estimate, fit["tau2"].estimate]
    assert estimates == close([*case["laplace"]["coefficients"], case["laplace"]["tau2"]])

    # lme4's own Laplace SE is 9e-4 off in one case, so the SE is checked against the formula.
    def laplace(parameters):
        mean, sd = parameters
        value = 0
        for x, n in zip(case["table"]["events"], case["table"]["total"], strict=True):
            z = brentq(lambda z: sd * (x - n * expit(mean + sd * z)) - z, -50, 50, xtol=1e-15)  # noqa: B023
            rate = expit(mean + sd * z)
            value += x * log(rate) + (n - x) * log(1 - rate) - z**2 / 2
            value -= log(1 + sd**2 * n * rate * (1 - rate)) / 2
        return value

    hessian = approx_hess(np.array([estimates[0], estimates[1] ** 0.5]), laplace, epsilon=1e-3)
    assert fit["logit_mean"].se == close(np.linalg.inv(-hessian)[0, 0] ** 0.5)


@pytest.mark.parametrize(("name", "formula"), [("normal", None), ("normal_dose", "dose")])
def test_normal_model_agrees_with_metafor(case, name, formula):
    for pinned in case[name]:
        options = {key: pinned[key] for key in ("method", "correct")}
        fit = fit_proportions(
            pd.DataFrame(case["table"]), model="normal", interval="wald", formula=formula, **options
        )
        assert_same_fit(fit, pinned)
        assert fit["i2"].estimate == close(pinned["i2"])
        studies = fit.study_estimates()
        assert studies.shrunken.tolist() == close(expit(pinned["shrunken"]))
        assert studies.shrunken_lower.tolist() == close(expit(pinned["shrunken_lower"]))
        if fit.method != "DL":
            assert fit.log_likelihood == close(pinned["log_likelihood"])
        elif pinned["tau2"] > 0:
            assert fit["tau2"].se == close(pinned["tau2_se"])
        if formula is None:
            assert studies.weight.tolist() == close(pinned["weights"])
            new_study = stats.t(fit.studies - 2, *pinned["coefficients"], pinned["prediction_sd"])
            assert fit["prediction"][2:] == close(expit(new_study.interval(0.95)))
