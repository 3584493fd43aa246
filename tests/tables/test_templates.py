"""The examples to fill in."""

import pytest

import metalib
from metalib import InputError
from metalib.tables import KINDS, template


@pytest.mark.parametrize("kind", KINDS)
def test_a_template_reads_without_notes(read_text, kind):
    frame = read_text(template(kind))
    assert (frame.attrs["kind"], frame.attrs["notes"]) == (kind, [])
    assert frame.study.str.startswith("Example ").all()
    assert frame.setting.nunique() == 2


@pytest.mark.parametrize("kind", [kind for kind in KINDS if hasattr(metalib, f"fit_{kind}")])
def test_a_template_can_be_fitted(read_text, kind):
    fit = getattr(metalib, f"fit_{kind}")(read_text(template(kind))).to_dict()
    assert (fit["converged"], fit["studies"]) == (True, 8)


def test_an_unknown_kind():
    with pytest.raises(InputError, match="Choose from: accuracy"):
        template("../pet")
