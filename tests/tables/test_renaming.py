"""The option `columns`."""

import re

import pytest

from metalib import InputError

TEXT = 'Our review, 2020\nWho,True hits,"Missed, all",fp,tn\nA,9,1,2,8\n'


@pytest.mark.parametrize(
    "columns",
    [
        {"study": "Who", "tp": "True hits", "fn": "Missed, all"},
        {"Who": "study", "True hits": "tp", "Missed, all": "fn"},
        "study=Who,tp=True hits,fn=Missed, all",
        " who = study; fn=Missed, all; TRUE HITS = tp,",
        '{"study": "Who", "tp": "True hits", "fn": "Missed, all"}',
    ],
)
def test_every_form_gives_the_same_table(read_text, columns):
    frame = read_text(TEXT, columns=columns)
    assert frame.to_dict("records") == [{"study": "A", "tp": 9, "fn": 1, "fp": 2, "tn": 8}]
    assert "'Who' as study; 'True hits' as tp; 'Missed, all' as fn." in frame.attrs["notes"][1]


def test_the_map_finds_a_header_with_no_known_name(read_text):
    frame = read_text("Site;North\na;b\n1;9\n", columns="events=a,total=b")
    assert frame.to_numpy().tolist() == [["1", 1, 9]]


def test_columns_can_be_swapped(read_text):
    frame = read_text("tp,fn,fp,tn\n1,2,3,4", columns="fn=fp,fp=fn")
    assert frame.iloc[0].tolist() == ["1", 1, 3, 2, 4]


@pytest.mark.parametrize("columns", ["total=analysed", "analysed=total"])
def test_a_mapped_column_displaces_one_of_that_name(read_text, columns):
    frame = read_text("events,total,analysed\n1,20,18", columns=columns)
    assert (frame.total[0], frame["unused total column"][0]) == (18, 20)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("tp=Hits", "names 'Hits', which is not a column"),
        ("fp=False alarms", "names 'False alarms', which is not a column"),
        ("tp=True hits,fn=True hits", "uses 'True hits' twice"),
        ("tp=True hits,tp=Who,fn=Missed, all", "gives 'tp' twice"),
        *((wrong, "option columns cannot be") for wrong in ("tp", "tp=", '{"tp": ""}', "{", 3)),
        (None, "-p columns"),
    ],
)
def test_refusals(read_text, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(TEXT, columns=columns)
