import ast
from itertools import product

import pytest
from matplotlib.figure import Figure

import metalib
from metalib.base.resources import NOTEBOOKS
from metalib.publishing.catalogue import NOTEBOOK_OF
from metalib.publishing.notebooks import read_notebooks
from metalib.teaching import Slider, sliders
from metalib.teaching.frames import grid, packed_frames


@pytest.mark.parametrize("name", NOTEBOOK_OF.values())
def test_each_explorer_answers_at_both_ends_of_its_sliders(name, monkeypatch):
    cells = read_notebooks([name], NOTEBOOKS)[name].cells
    (cell,) = [cell for cell in cells if "explorer" in cell.metadata.get("tags", [])]
    shown = []
    monkeypatch.setattr(sliders, "display", shown.append)
    code = ast.parse("\n".join(c.source for c in cells if c.cell_type == "code"))
    imports = [line for line in code.body if isinstance(line, ast.Import | ast.ImportFrom)]
    exec("\n".join([*map(ast.unparse, imports), cell.source]), {})
    *controls, refusal, image = shown[0].children
    for control, end in product(controls, ("min", "max")):
        moved, before = control.value != getattr(control, end), bytes(image.value)
        control.value = getattr(control, end)
        assert refusal.value == ""
        assert (bytes(image.value) != before) == moved


def test_a_refused_setting_hides_the_old_figure():
    def draw(size):
        if size > 5:
            raise metalib.InputError("<too large>")
        return Figure()

    control, refusal, image = sliders.panel(draw, {"size": Slider("Size", 1, 9, 1, 5)}).children
    control.value = 6
    assert (refusal.value, image.layout.visibility) == ("&lt;too large&gt;", "hidden")
    control.value = 4
    assert (refusal.value, image.layout.visibility) == ("", "visible")


def test_sliders_without_stops_share_the_frames_and_keep_their_ends_and_starts():
    stops = grid({"a": Slider("A", 5, 95, 1, 90), "b": Slider("B", 1, 2, 1, 1)})
    assert stops["b"] == [1, 2]
    assert len(stops["a"]) == 12
    assert {5, 90, 95} < set(stops["a"])
    with pytest.raises(ValueError, match="100 figures"):
        grid(dict.fromkeys("ab", Slider("A", 0, 9, 1, 0, stops=range(10))))


def test_the_same_figures_pack_into_the_same_bytes():
    def draw(x):
        figure = Figure()
        figure.subplots().plot([0, x], "o")
        return figure

    assert len({packed_frames(draw, {"x": [1, 2]}, {"x": 1}) for _ in range(2)}) == 1
