"""The method that a review leads with, where its plan leaves the choice open.

docs/coverage.md has the simulations behind these choices.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metalib.engines.arrays import Array
from metalib.models.outcomes.arms import Arms
from metalib.models.outcomes.multilevel import MOST_ROWS_IN_A_STUDY
from metalib.models.shared.options import HARTUNG_KNAPP
from metalib.tables import StudyTable

DOMINANCE = 30
"""A study dominates if it is this many times as precise as the median one."""
# Giving any of these asks for the normal model.
_OF_THE_NORMAL_MODEL = ("correction", "correct", "covariance", "se")


def recommended(table: StudyTable, given: Mapping[str, Any]) -> dict[str, Any]:
    """Options for a table's fit that go with those that are `given`, which win over them.

    >>> import metalib
    >>> recommended(metalib.tables.check(metalib.load("pet"), "accuracy"), {"level": 0.9})
    {'interval': 'small_sample'}
    """
    asked = {name: str(value).lower() for name, value in given.items() if value is not None}
    if asked.get("method") == "bayes":
        return {}
    options = {"interval": "small_sample"}
    if table.kind == "outcomes" and f"{table.outcomes[0]}_estimate" in table.frame:
        options |= _for_outcomes(table, asked)
    return {name: value for name, value in options.items() if name not in asked}


def is_dominated(errors: Array) -> bool:
    """Whether one of these standard errors is so small that published intervals fall far short.

    >>> is_dominated(np.array([0.01, 0.2, 0.3])), is_dominated(np.array([0.1, 0.2, 0.3]))
    (True, False)
    """
    precisions = errors[errors > 0] ** -2.0
    return bool(precisions.size and precisions.max() > DOMINANCE * np.median(precisions))


def _for_outcomes(table: StudyTable, asked: Mapping[str, str]) -> dict[str, str]:
    options = _for_arms(table, asked)
    model, method = asked.get("model", options.get("model", "normal")), asked.get("method", "reml")
    is_lone, most_rows = len(table.outcomes) == 1, np.bincount(table.clusters).max()
    shares_studies = most_rows > 1 and asked.get("rows") != "independent"
    if model in ("mantel_haenszel", "peto") or method == "common":
        return options | {"interval": "wald"}
    if model == "exact":
        return options | {"tau2_interval": "profile"}
    suits_levels = (
        is_lone
        and shares_studies
        and most_rows <= MOST_ROWS_IN_A_STUDY
        and method != "dl"
        and asked.get("interval") != "small_sample"
        and asked.keys().isdisjoint(["rows", "covariance", "se"])
    )
    if suits_levels or asked.get("rows") == "multilevel":
        return options | {"rows": "multilevel", "interval": "robust", "tau2_interval": "profile"}
    if shares_studies or asked.get("covariance") in ("compound", "unconstrained"):
        return options
    options["tau2_interval"] = "q_profile"
    errors = table.frame[f"{table.outcomes[0]}_se"].dropna().to_numpy()
    if is_lone and len(errors) > 1 and "se" not in asked and not is_dominated(errors):
        options["interval"] = "modified_hartung_knapp"
    return options


def _for_arms(table: StudyTable, asked: Mapping[str, str]) -> dict[str, str]:
    if (arms := Arms.of(table)) is None or "model" in asked:
        return {}
    asks_for_normal = (
        not asked.keys().isdisjoint(_OF_THE_NORMAL_MODEL)
        or asked.get("method") in ("reml", "dl")
        or asked.get("interval") in (*HARTUNG_KNAPP, "robust")
        or asked.get("tau2_interval") == "q_profile"
        or asked.get("rows") == "multilevel"
        or "correlation" in asked
    )
    if "exact" in arms.models() and not asks_for_normal:
        return {"model": "exact"}
    if "correction" in asked:
        return {"model": "normal"}
    return {"model": "normal", "correct": "treatment_arm"}
