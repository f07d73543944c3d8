import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.display import data_frame, html_table

LABEL = "<b>R&D</b>"


def test_a_table_is_small_and_its_text_stays_text():
    columns = {LABEL: [LABEL] * 1000, "weight": np.arange(1000) / 3}
    page = ElementTree.fromstring(html_table(LABEL, {"name": LABEL, "cost": None}, columns, [LABEL]))
    facts, rows = ([[cell.text for cell in row] for row in table.iter("tr")] for table in page.iter("table"))
    assert facts == [["name"], [LABEL]]
    assert rows[:3] == [[LABEL, "weight"], [LABEL, "0"], [LABEL, "0.333333"]]
    assert len(rows) == 9
    assert "of 1,000 rows" in page.find("p").text
    assert page.find(".//b") is None


def test_a_frame_owns_its_rows():
    weights = np.ones(2)
    frame = data_frame({"node": [(0, 1), (0, 2)], "weight": weights})
    frame.loc[0, "weight"] = 5
    assert (frame["node"].tolist(), weights.tolist()) == ([(0, 1), (0, 2)], [1, 1])


def test_missing_pandas_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        data_frame({})


def test_new_leaders_are_shown_as_coming_from_the_reference():
    assert "<td>reference</td><td>2</td>" in jd.pin(jd.read_network("path:5"), 0.1, 1)._repr_html_()
