"""A loss to each link, as tables of delivery ratios really come."""

import numpy as np
import openpyxl
import pytest

import jaxdelay as jd

LOSSES = [0.1, 0.25, 0.0]


def table(heading, *cells, delimiter=","):
    rows = zip(("from", "a", "a", "b"), ("to", "b", "c", "c"), (heading, *cells), strict=True)
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        (table("pdr", "0.9", "0.75", "1"), {"link_delivery": "pdr"}),
        (table("pdr", "90%", "75 %", "100%"), {"link_delivery": "pdr"}),
        (table("pdr", "90", "75", "100"), {"link_delivery": "pdr:%"}),
        (table("PDR (%)", "90", "75", "100"), {"link_delivery": "PDR (%)"}),
        (table("pdr", "0,9", "0,75", "1", delimiter=";"), {"link_delivery": "pdr"}),
        (table("loss", "0.1", "0.25", "0"), {"link_loss": "loss"}),
        ("a b\na c\nb c\n", {"link_loss": LOSSES}),
        ("a b\na c\nb c\n", {"link_delivery": 1 - np.array(LOSSES)}),
    ],
)
def test_each_way_to_write_them_gives_the_same_losses(save, text, rule):
    network = jd.read_network(save(text), **rule)
    assert network.link_loss == pytest.approx(LOSSES)
    assert network.weights.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (("90", "75", "100"), "pdr:% if the column is in percent"),
        (("0.9", "0", "1"), "no packet arrives.*--where"),
        (("90%", "1", "80%"), "write them all alike"),
        (("0.9", "", "1"), "no delivery ratio"),
        (("0.9", "-1", "1"), "from 0 to 1"),
    ],
)
def test_a_ratio_that_is_none_is_refused_with_the_remedy(save, cells, words):
    with pytest.raises(jd.InputError, match=words):
        jd.read_network(save(table("pdr", *cells)), link_delivery="pdr")


def test_the_two_ways_of_a_link_may_differ_only_as_arcs(save):
    path = save("from,to,pdr\na,b,0.9\nb,a,0.7\n")
    with pytest.raises(jd.InputError, match="--directed"):
        jd.read_network(path, link_delivery="pdr")
    assert jd.read_network(path, link_delivery="pdr", directed=True).link_loss == pytest.approx([0.1, 0.3])
    assert jd.read_network(path, link_delivery="pdr", symmetrize=True).link_loss == pytest.approx([0.2])


@pytest.mark.parametrize("extension", ["csv", "tsv", "edges", "graphml", "gml", "gexf"])
def test_a_saved_network_keeps_them(tmp_path, extension):
    network = jd.read_network("ring:3", latency="1ms..5ms").with_link_loss(LOSSES)
    jd.write_network(network, tmp_path / f"radio.{extension}")
    again = jd.read_network(tmp_path / f"radio.{extension}")
    assert again.link_loss.tolist() == LOSSES
    assert again.latency.tolist() == network.latency.tolist()


def test_delivery_ratios_that_are_shares_are_not_read_in_percent(save):
    with pytest.raises(jd.InputError, match="more than 1%"):
        jd.read_network(save(table("pdr", "0.9", "0.8", "1")), link_delivery="pdr:%")


def test_a_format_with_no_place_for_them_is_refused(tmp_path):
    with pytest.raises(jd.InputError, match="no place for losses"):
        jd.write_network(jd.read_network("ring:3", link_loss=LOSSES), tmp_path / "radio.mtx")


@pytest.mark.parametrize("heading", ["loss", "loss (%)"])
@pytest.mark.parametrize(("number_format", "factor"), [("0.0%", 1), ('0.0"%"', 100)])
def test_a_workbooks_cells_count_as_they_show(tmp_path, heading, number_format, factor):
    book = openpyxl.Workbook()
    book.active.append(["from", "to", heading])
    for ends, loss in zip(("ab", "ac", "bc"), LOSSES, strict=True):
        book.active.append([*ends, factor * loss])
        book.active.cell(book.active.max_row, 3).number_format = number_format
    book.save(tmp_path / "radio.xlsx")
    assert jd.read_network(tmp_path / "radio.xlsx", link_loss=heading).link_loss == pytest.approx(LOSSES)


@pytest.mark.parametrize(
    ("heading", "flag"), [("PDR", "--link-delivery PDR"), ("packet_loss", "--link-loss packet_loss")]
)
def test_a_column_that_no_flag_names_gets_a_note(save, heading, flag):
    network = jd.read_network(save(table(heading, "0.5", "0.4", "0.3")))
    assert network.link_loss is None
    assert flag in " ".join(network.notes)
