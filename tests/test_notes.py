import copy
import json
import pickle

import pandas as pd
import pytest

from metalib.base.notes import Note


def through_pandas(note):
    frame = pd.DataFrame({"a": [1, 2]})
    frame.attrs["notes"] = [note]
    return pd.concat([frame[frame.a > 1], frame.copy()]).attrs["notes"][0]


@pytest.mark.parametrize(
    "travel", [copy.copy, copy.deepcopy, lambda n: pickle.loads(pickle.dumps(n)), through_pandas]
)
def test_a_note_keeps_its_kind_and_values(travel):
    note = travel(Note("omission", "B was left out.", studies=["B"], kind="its own value"))
    assert (note, note.kind) == ("B was left out.", "omission")
    assert note.values == {"studies": ["B"], "kind": "its own value"}
    assert json.dumps([note]) == '["B was left out."]'
