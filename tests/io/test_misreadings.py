"""Files that have a plausible wrong reading."""

import io

import numpy as np
import openpyxl
import pytest
from scipy.sparse import csr_array

from jaxdelay.io.reading import read_network
from jaxdelay.io.writing import write_network
from jaxdelay.network import Network

LISTENS = np.array([[0, 0, 3], [1, 0, 0], [0.5, 2, 0]])  # row i holds what i listens to
LAPLACIAN = np.diag(LISTENS.sum(axis=1)) - LISTENS
TABLES = "{0}.bus = [\n1 3;\n2 1;\n3 1;\n];\n{0}.branch = [\n1 2 0 {1};\n2 3 0 0.25;\n];\n"
CASE = "function mpc = grid\nmpc.baseMVA = 100;\n" + TABLES.format("mpc", 0.5)


@pytest.mark.parametrize("form", [np.array, csr_array])
@pytest.mark.parametrize("matrix", [LAPLACIAN, -LAPLACIAN, -LAPLACIAN.T, -LAPLACIAN - np.diag([2, 0, 0]), LISTENS.T])
def test_each_matrix_of_a_system_gives_its_laplacian(form, matrix):
    assert np.array_equal(read_network(form(matrix), directed=True).laplacian(), LAPLACIAN)


def test_an_adjacency_says_which_way_it_was_read(read):
    assert "--transpose" in read_network(LISTENS, directed=True).notes[0]
    assert not read_network(LISTENS + LISTENS.T, directed=True).notes
    assert "--transpose" in read_network(1 - np.eye(3), latency=LISTENS, directed=True).notes[0]
    reverse = read_network(LISTENS, directed=True, transpose=True, latency=LISTENS / 10)
    assert np.array_equal(reverse.laplacian(), LAPLACIAN)
    assert np.array_equal(reverse.latency, reverse.weights / 10)
    assert read("a b\nc b\n", directed=True, transpose=True).edges.tolist() == [[1, 0], [1, 2]]
    assert "without --directed" in read("a b\n", transpose=True).notes[0]


def test_minus_one_on_the_diagonal_makes_no_system_matrix():
    assert np.array_equal(read_network(LISTENS.T - np.eye(3), directed=True).laplacian(), LAPLACIAN)


def workbook(sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?"])
def test_a_failed_formula_is_no_node(refusal, tmp_path, error):
    for row in (["b", error, 2], [error, "b", 2]):
        rows = [["from", "to", "weight"], ["a", "b", 1], row]
        for content in (workbook({"links": rows}), "".join(",".join(map(str, row)) + "\n" for row in rows)):
            assert f"line 3 has the spreadsheet error {error}" in refusal(content)
    assert error in refusal(f",a,{error}\na,0,1\n{error},1,0\n")
    write_network(Network(["a", error], [(0, 1)], [1]), tmp_path / "meant.csv")
    assert read_network(tmp_path / "meant.csv").nodes == ("a", error)


def test_a_hidden_sheet_is_read_only_on_request(links):
    data = workbook({"links": [["old", "older"]], "Today": [["a", "b"], ["b_x000D_", "c_x000D_\nd"]]}, hidden=["links"])
    assert links(data) == {"a-b": 1, "b-c d": 1}
    assert links(data, sheet="links") == {"old-older": 1}


@pytest.mark.parametrize(
    ("code", "gain"),
    [
        ("other = mpc;\nother.branch(1, 4) = 9;", 2),
        ("branch = mpc.branch;\nbranch(1, 4) = 9;", 2),
        ("mpc.old.branch(1, 4) = 9;", 2),
        (TABLES.format("other", 9), 2),
        ("other.baseMVA = 1;\nbaseMVA = 2;\nmpc.branch(1, 4) = 10 / mpc.baseMVA;", 10),
        ("other.x = 0.125;\nmpc.branch(1, 4) = other.x;", 8),
    ],
)
def test_only_edits_to_the_case_count(read, code, gain):
    network = read(CASE + code)
    assert network.weights.tolist() == [gain, 4]
    assert not any("not run" in note for note in network.notes)
    assert any("control layer" in note for note in network.notes)


def test_a_case_that_is_replaced_gets_a_note(read):
    assert any("not run" in note for note in read(CASE + "other = mpc;\nmpc = other;").notes)
    assert any("in other" in note for note in read(CASE.replace("function mpc", "function other")).notes)


def test_konect_multiplicity(links, read):
    assert links("% sym positive\n1 2\n2 1\n2 3\n1 2\n") == {"1-2": 3, "2-3": 1}
    assert links("% sym positive\n1 2 2\n1 2 3\n2 3 1\n") == {"1-2": 5, "2-3": 1}
    assert links("% sym positive\n1 2\n1 2\n2 3\n", unweighted=True) == {"1-2": 1, "2-3": 1}
    assert "--parallel sum" in read("% sym unweighted\n1 2\n1 2\n2 3\n").notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("site,a,b\na,0,1\nb,1,0\nc,2,3\n", "3 rows and 2 columns, with no column for 'c'"),
        ("site,a,b,c,d\na,0,1,2,3\nb,1,0,2,3\nc,2,3,0,1\n", "not square"),
        (",a,b,c\na,,1ms,2ms\nb,1ms,,2ms\nc,2ms,2ms,\nd,1ms,1ms,1ms\n", "not square"),
        ("0 1 2 3 4\n1 0 2 3 4\n2 2 0 1 1\n", "not square"),
        ("[nodes]\na\nb\n[links]\na b\n", "in sections"),
        ("NODES\n1 0 0\n2 1 1\n\nEDGES\n1 2\n", "in sections"),
        ("VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nEDGE_SE2 0 1 1 0 0 500 0 0 500 0 5000\n", "pose graph"),
        ("EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1\n", "pose graph"),
    ],
)
def test_what_is_not_read_is_named(refusal, text, cause):
    assert cause in refusal(text)
