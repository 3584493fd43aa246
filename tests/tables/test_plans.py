"""A plan is final, and a checked table keeps its meaning. Every table is synthetic."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from metalib import InputError
from metalib.tables import KINDS, check, propose, read, read_plan, template
from metalib.tables.plan import Plan

ARMS = "study,ai,n1i,ci,n2i\nA,0,50,8,52\nB,4,60,9,61\nC,5,40,0,40\nD,7,70,9,72\n"


@pytest.fixture
def planned(tmp_path):
    """The table that a plan with these keys gives of a text."""

    def read_text(text, **keys):
        (file := tmp_path / "studies.csv").write_text(text, encoding="utf-8")
        return read_plan(Plan(file, **keys)).tables[""]

    return read_text


@pytest.mark.parametrize("kind", KINDS)
def test_headers_that_mislead_change_nothing(planned, read_text, kind):
    """Each column gets the header of the next, and further columns have the names of results."""
    expected, frame = read_text(template(kind)), pd.read_csv(io.StringIO(template(kind)))
    shifted = dict(zip(frame, np.roll(frame.columns, -1).tolist(), strict=True))
    frame = frame.rename(columns=shifted).assign(OR=2, lower=1, upper=4, x_se=1, Test=[*"ab"] * 4)
    columns = {role: name for role, name in shifted.items() if role != "setting"}
    table = planned(frame.to_csv(index=False), columns=columns)
    assert_frame_equal(table[list(columns)], expected[list(columns)])
    assert_frame_equal(check(table, kind).frame, table)


@pytest.mark.parametrize(
    ("row", "columns", "keys", "expected"),
    [
        ("12/80,,", {"events": "a", "total": "a"}, {}, [12, 80]),
        ("12,80.5,", {"events": 1, "time": 2}, {}, [12, 80.5]),
        (
            "150,80,",
            {"proportion": "a", "total": "b"},
            {"units": {"proportion": "per 1000"}},
            [12, 80],
        ),
        ("2 (1 to 4),,", {"ratio": "a", "lower": "a", "upper": "a"}, {}, [0.6931, 0.3537]),
        (
            "2,1,4",
            {"ratio": "a", "lower": "b", "upper": "c"},
            {"units": {"lower": "90%"}},
            [0.6931, 0.4214],
        ),
        ("2,0.3,", {"ratio": "a", "se": "b"}, {}, [0.6931, 0.3]),
        ("0.5,28,", {"r": "a", "n": "b"}, {}, [0.5493, 0.2]),
        (
            "0.5,20,30",
            {"estimate": "a", "treated_total": "b", "control_total": "c"},
            {},
            [0.5, 0.2930],
        ),
        (
            "1,0.5,4",
            {"estimate": "a", "se": "b", "increment": "c"},
            {"analysis": {"per": 10}},
            [2.5, 1.25],
        ),
    ],
)
def test_each_role(planned, row, columns, keys, expected):
    table = planned(f"a,b,c\n{row}", columns=columns, **keys)
    assert table.iloc[0, 1:3].tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"evnts": "a", "total": "b"}}, "'evnts' is not a role. Choose from: study"),
        ({"columns": {"events": "x", "total": "b"}}, "as events. Choose from 'a', 'b', 'c'"),
        ({"columns": {"events": "a"}}, "It lacks total. It gives events. Choose from: study"),
        ({"columns": {"events": "a", "effect": "OR"}}, "belongs under [analysis]"),
        ({"columns": {"events": "a", "total": "b", "time": "c"}}, "but not both"),
        ({"columns": {"events": "a", "total": "b", "year": "c"}}, "year cannot go with"),
        ({"columns": {"A_ratio": "a", "A_se": "b"}, "units": {"ratio": "ratio"}}, "roles: A_ratio"),
        ({"columns": {"tp": "a", "fn": "a"}}, "uses 'a' twice"),
        ({"columns": {"events": "a", "total": "b", "se": "c"}}, "se cannot go with events, total"),
        (
            {"columns": {"events": "a", "total": "b"}, "kind": "accuracy"},
            "proportions, not accuracy",
        ),
        ({"columns": {"ratio": "a", "se": "b"}, "units": {"ratio": "odds"}}, "like 'odds ratio'"),
        ({"columns": {"events": "a", "total": "b"}, "header_row": 7}, "header_row cannot be 7"),
    ],
)
def test_a_mistake_names_its_key_and_the_choices(planned, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        planned("a,b,c\n1,2,3", **keys)


@pytest.mark.parametrize("arms", ['["a", "a"]', '["", "b"]', '["a"]', '"ab"'])
def test_arms_need_two_names(arms):
    with pytest.raises(InputError, match="arms must hold two names"):
        Plan.from_toml(f'file = "a.csv"\narms = {arms}')


def test_the_header_row_may_be_below_another_table(planned):
    text = "events,total\n" + "1,2\n" * 60 + "x,y\n3,9"
    table = planned(text, header_row=62, columns={"events": "x", "total": "y"})
    assert table.iloc[:, 1:].to_numpy().tolist() == [[3, 9]]


def test_a_plan_can_swap_its_arms(tmp_path):
    (file := tmp_path / "a.csv").write_text("r aspirin,n aspirin,r placebo,n placebo\n3,50,8,52")
    plan = propose(file)
    assert (plan.columns["treated_events"], plan.analysis["effect"]) == ("r aspirin", "OR")
    table = read_plan(plan.with_options(reference="aspirin")).tables[""]
    assert (table.treated_events[0], table.attrs["arms"]) == (8, ("placebo", "aspirin"))
    assert table.effect_estimate[0] == pytest.approx(np.log(8 * 47 / (44 * 3)))


@pytest.mark.parametrize(("sign", "kept"), [(">=", "BCD"), (">", "CD"), ("<=", "AB"), ("<", "A")])
def test_where_at_its_limit(read_text, sign, kept):
    assert "".join(read_text(ARMS, where=f"ai{sign}4").study) == kept


OPERATIONS = {
    "merge": lambda table, more: table.merge(more),
    "merge into": lambda table, more: more.merge(table),
    "concat": lambda table, more: pd.concat([table, more.drop(columns="study")], axis=1),
    "save": lambda table, more: pd.read_csv(io.StringIO(table.to_csv(index=False))),
}


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ARMS, {"effect": "RR"}),
        (ARMS.replace("n1i", "t1i").replace("n2i", "t2i"), {}),
        ("study,HR,lower,upper\nA,2,1,4\nB,1,0.5,2", {}),
        ("study,r,n\nA,0.2,40\nB,0.3,50", {}),
        ("study,outcome,ai,n1i,ci,n2i\nA,x,3,90,5,80\nA,y,4,90,6,80", {}),
        ("study,events,time,n\nA,3,90.5,50\nB,4,70,60", {"columns": "events=events,time=time"}),
    ],
)
def test_the_meaning_of_a_table_survives(read_text, text, options, operation):
    table = read_text(text, **options)
    more = pd.DataFrame({"study": table.study.tolist(), "dose": 1})
    before, after = check(table, None), check(OPERATIONS[operation](table, more), None)
    for name in ("kind", "scales", "effect", "arm_columns", "is_rate"):
        assert getattr(after, name) == getattr(before, name)
    assert_frame_equal(after.frame[list(table)], table)
    corrections = [[n for n in own.notes if "correction" in n.values] for own in (before, after)]
    assert corrections[0] == corrections[1]


@pytest.mark.parametrize(
    ("outcome", "drops"), [("effect", True), ("death", False), ("death", True)]
)
def test_a_table_that_is_renamed_or_loses_its_scale_keeps_its_estimates(read_text, outcome, drops):
    table = read_text(ARMS, effect="RR")
    changed = table.drop(columns=["effect_scale"] if drops else [])
    checked = check(changed.rename(columns=lambda name: name.replace("effect", outcome)), None)
    assert checked.frame[f"{outcome}_estimate"].tolist() == table.effect_estimate.tolist()
    assert checked.effect == ("" if drops and outcome == "death" else "RR")


def test_estimates_on_two_scales_are_not_pooled(read_text):
    tables = [read_text(f"study,{ratio},lower,upper\n{ratio},2,1,4") for ratio in ("OR", "HR")]
    with pytest.raises(InputError, match="must be on one scale"):
        check(pd.concat(tables), "outcomes")


def test_notes_follow_the_rows_that_are_left(read_text):
    table = read_text(f"{ARMS}E,,,,\n")

    def notes(rows):
        return " ".join(check(table[table.study.isin([*rows])], "outcomes").notes)

    assert "is empty: 'A', 'C'." in notes("ABCD")
    assert "is empty: 'C'." in notes("BCD")
    assert "'A'" not in notes("BCD")
    assert "is empty" not in notes("BD")
    assert "'E' reports no outcome" in notes("BD")


@pytest.mark.parametrize("effect", ["OR", "RR", "RD"])
def test_counts_give_any_effect(read_text, effect):
    expected, raw = read_text(ARMS, effect=effect), pd.read_csv(io.StringIO(ARMS))
    for frame in (raw, read_text(ARMS, effect="RD")):
        assert_frame_equal(read(frame, effect=effect), expected)
        checked = check(frame, "outcomes", effect=effect)
        assert checked.attrs["measures"] == expected.attrs["measures"]
        assert sum("The effect is" in note for note in checked.notes) == 1
        assert expected.attrs["measures"]["effect"] in checked.account


def test_a_rate_ratio_against_its_formula(read_text):
    table = read_text("study,x1i,t1i,x2i,t2i\nA,9,413,19,398\nB,0,100,2,50")
    assert table.effect_estimate.tolist() == pytest.approx(np.log([9 / 413 / (19 / 398), 0.1]))
    assert (table.effect_se**2).tolist() == pytest.approx([1 / 9 + 1 / 19, 2.4])


@pytest.mark.parametrize(
    ("values", "names"), [(("Yes", "No"), ("bcg", "no bcg")), (("1", "0"), ("bcg 1", "bcg 0"))]
)
def test_coded_arms_get_readable_names_and_keep_their_codes(read_text, values, names):
    table = read_text(
        "study,bcg,events,n\nA,{0},1,9\nA,{1},3,9\nB,{0},2,9\nB,{1},4,9".format(*values)
    )
    assert check(table, "outcomes", reference=values[1]).arms == table.attrs["arms"] == names
    swapped = check(table, "outcomes", reference=values[0])
    assert (swapped.arms, swapped.frame.treated_events[0]) == (names[::-1], 3)


@pytest.mark.parametrize("text", [*map(template, KINDS), ARMS], ids=[*KINDS, "arms"])
@settings(max_examples=8)
@given(random=st.randoms(use_true_random=False))
def test_the_order_of_the_columns_changes_no_number(read_text, text, random):
    expected, frame = read_text(text), pd.read_csv(io.StringIO(text))
    table = read_text(frame[random.sample([*frame], frame.shape[1])].to_csv(index=False))
    # The outcomes and the tests keep the file's order, and a pair is named in that order.
    if expected.attrs["kind"] in ("outcomes", "paired"):
        table, expected = (
            own.filter(regex="^(?!corr_)").sort_index(axis=1) for own in (table, expected)
        )
    assert_frame_equal(table, expected)
