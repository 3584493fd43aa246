"""What a fit assumed, left out or simplified reaches a review's summary and its methods."""

import io
import re
from dataclasses import replace
from functools import cache

import pandas as pd
import pytest

import metalib
from metalib import review
from metalib.base.notes import DISCLOSED, Note, of_kind
from metalib.tables import KINDS, template


@cache
def example(kind):
    return pd.read_csv(io.StringIO(template(kind))).drop(columns="setting")


def summary_and_methods(analysis, capsys):
    review.sections.summary(analysis)
    return [re.sub(r"\\(.)", r"\1", text) for text in (capsys.readouterr().out, analysis.methods)]


def three_tests():
    table = example("paired")[:6].drop(columns=["both_tp", "both_fp"])
    third = {
        f"pet_{cell}": table[f"ct_{cell}"] + by
        for cell, by in zip(("tp", "fn", "fp", "tn"), (-3, 3, 5, -5), strict=True)
    }
    return table.assign(**third)


@pytest.mark.parametrize("kind", KINDS)
def test_notes_are_chosen_by_their_kind_whatever_their_words(kind, capsys):
    fit = getattr(metalib, f"fit_{kind}")(example(kind)[:5])
    notes = [Note(each, f"Words for *{each}*.") for each in (*DISCLOSED, "caution")]
    analysis = review.of(example(kind)[:5], replace(fit, notes=tuple(notes)))
    for text in summary_and_methods(analysis, capsys):
        assert [note in text for note in notes] == [True] * len(DISCLOSED) + [False]


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_study_and_a_simpler_model_are_disclosed(kind, capsys):
    table = example(kind)[:2].copy()
    table.iloc[1, 1:] = None
    fit = getattr(metalib, f"fit_{kind}")(table)
    notes = of_kind(fit.notes, *DISCLOSED)
    assert {"omission", "simplification"} <= {note.kind for note in notes}
    for text in summary_and_methods(review.of(table[:1], fit), capsys):
        assert all(note in text for note in notes if not review.sentences.assumes_correlation(note))


def test_an_assumed_correlation_is_disclosed_with_its_value(capsys):
    table = example("outcomes").drop(columns="corr_pain_function")
    analysis = review.of(table, metalib.fit_outcomes(table, correlation=0.35), correlation=0.35)
    for text in summary_and_methods(analysis, capsys):
        assert "it was assumed to be 0.35." in text


def test_three_tests_have_the_fits_own_differences_and_say_what_was_assumed(capsys):
    table = three_tests()
    analysis = review.of(table, joint := metalib.fit_paired(table))
    assert analysis.main.estimates == joint.estimates
    assert "sensitivity_difference[mri,pet]" in [each.term for each in analysis.quantities]
    for text in summary_and_methods(analysis, capsys):
        assert "taken as independent within a study" in text
        assert "composite likelihood" in analysis.methods
