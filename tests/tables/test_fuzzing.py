"""Whatever a file holds, it gives an InputError or a table that passes a second check unchanged."""

import io
from contextlib import suppress

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from metalib import InputError
from metalib.tables import KINDS, check, propose, read_plan, template
from metalib.tables.plan import Plan

HEADERS = [
    *("study events n x", "tp fn fp tn", "author year a_se b_se", " a_estimate a_se "),
    *("study yi vi sei", "study outcome yi vi corr", "study outcome yi vi v1i v2i"),
    *("b1 b2 V11 V22 V12", "y1 se1 y2 v2 rho", "study threshold tp fn fp tn"),
    "diseased_1 diseased_2 healthy_1 healthy_2",
    *("study test tp fn fp tn", "TP1 FN1 FP1 TN1 TP2 FN2 FP2 TN2 both_tp"),
    "ill_00 ill_01 ill_10 ill_11 well_00 well_01 well_10 well_11",
    *("study cases controls sens spec", "study tp cases tn n test", "study n %", "study n/N"),
    *("study OR lower upper", "study outcome logHR se", "a_HR a_lcl a_ucl b_logOR b_se"),
    *("study ai n1i ci n2i", "study arm events n", "study year arm mean sd n"),
    "test1 tp1 fn1 fp1 tn1 test2 tp2 fn2 fp2 tn2",
    *("study r n", "study events pyrs", "study d n1 n2", "study outcome x1i t1i x2i t2i", "a b c"),
]
ODD = ["", "NA", "-", "0", "-1", "0,5", "0.5", "1.234", "1e308", "1e-320", "Total", "x", '"', ";"]
ODD += ["1/2", "50%", "2(1-4)"]
CELLS = st.sampled_from([*"1234" * 20, *ODD])


@st.composite
def grids(draw):
    names = draw(st.sampled_from(HEADERS)).split(" ")
    row = st.lists(CELLS, min_size=len(names), max_size=len(names))
    return [names, *draw(st.lists(row, max_size=5))]


def assert_refused_or_valid(read_text, content, **options):
    try:
        result = read_text(content, **options)
    except InputError as error:
        result = str(error)
    if isinstance(result, str):
        assert result.startswith("Cannot use studies.csv.")
    else:
        again = check(result, result.attrs["kind"])
        assert_frame_equal(again.frame, result)
        assert list(again.notes) == result.attrs["notes"]


@settings(max_examples=300)
@given(grids(), st.sampled_from(";\t "), st.sampled_from([None] * 20 + list(KINDS)))
def test_messy_text(read_text, grid, separator, kind):
    assert_refused_or_valid(read_text, "\n".join(map(separator.join, grid)), kind=kind)


@given(grids())
def test_messy_sheets(read_text, grid):
    cells = [[int(cell) if cell.isdigit() else cell for cell in row] for row in grid]
    pd.DataFrame(cells).to_excel(content := io.BytesIO(), header=False, index=False)
    assert_refused_or_valid(read_text, content.getvalue())


def saved_as(kind, form):
    frame, content = pd.read_csv(io.StringIO(template(kind))), io.BytesIO()
    if form == "csv":
        frame.to_csv(content, index=False)
    elif form == "xlsx":
        frame.to_excel(content, index=False)
    else:
        frame.to_stata(content, write_index=False, version=form)
    return content.getvalue()


@settings(max_examples=100)
@given(
    st.sampled_from(KINDS),
    st.sampled_from(["csv", "xlsx", 114, 118]),
    st.floats(0, 1),
    st.binary(min_size=1, max_size=4),
)
def test_damaged_files(read_text, kind, form, place, damage):
    content = saved_as(kind, form)
    at = int(place * len(content))
    assert_refused_or_valid(read_text, content[:at] + damage + content[at + len(damage) :])


@settings(max_examples=100)
@given(st.lists(st.sampled_from(["tp", "fn", "study", "x", "=", "=", ",", "{", '"', " "])))
def test_messy_column_maps(read_text, parts):
    assert_refused_or_valid(read_text, "study,tp,fn,fp,tn,x\nA,1,2,3,4,5", columns="".join(parts))


ROLES = "study year test outcome arm threshold events total time proportion tp fn fp tn r mean sd "
ROLES += "estimate ratio se variance lower upper a_se corr treated_total sensitivity increment"


@settings(max_examples=150)
@given(grids(), st.dictionaries(st.sampled_from(ROLES.split()), st.integers(1, 4), max_size=2))
def test_a_plan_is_always_proposed_and_any_change_to_it_is_read_or_refused(
    tmp_path_factory, grid, roles
):
    (file := tmp_path_factory.getbasetemp() / "fuzzed.csv").write_text(
        "\n".join("\t".join(row).replace('"', "") for row in grid)
    )
    plan = Plan.from_toml(propose(file).to_toml())
    with suppress(InputError):
        read_plan(plan.with_options(columns=roles))
