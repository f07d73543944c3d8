"""Tables as grids, roads, pandas, R and PyTorch save them: read right, or refused with the flag that settles it."""

import io
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxdelay.io import limits

PATH = {"1-2": 1, "2-3": 1, "3-4": 1}
WEIGHTED = {"1-2": 0.5, "2-3": 2, "3-4": 3}
ADJACENCY = nx.to_pandas_adjacency(nx.Graph([(1, 2, {"weight": 0.5}), (2, 3, {"weight": 2}), (3, 4, {"weight": 3})]))
UNNAMED = pd.DataFrame([[1, 2, 0.5], [2, 3, 2], [3, 4, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "link_id,n1,n2,len\n101,1,2,5\n102,2,3,6\n103,3,4,2\n",
        "n1,n2,kV,km\n1,2,7,5\n2,3,7,6\n3,4,7,2\n",
        "year,exporter,importer\n2001,1,2\n2001,2,3\n2002,3,4\n",
        "start,end,a,b\n1990,1995,1,2\n1995,2000,2,3\n2000,2005,3,4\n",
        "x1,y1,x2,y2,u,v\n0,0,1,0,1,2\n1,0,1,1,2,3\n1,1,0,1,3,4\n",
        "lat,lon,from_id,to_id\n1.5,2.5,1,2\n1.7,2.1,2,3\n1.1,2.9,3,4\n",
        '"","V1","V2"\n"1",1,2\n"2",2,3\n"3",3,4\n',
        '"V1" "V2"\n"1" 1 2\n"2" 2 3\n"3" 3 4\n',
        "source,target\n1.0,2\n2.0,3\n3.0,4\n",
        "1,2,2,3,3,4\n2,1,3,2,4,3\n",
        "1 2 1082040961\n2 3 1082155839\n1 2 1082414391\n3 4 1082439619\n",
        "1,2,2020-01-01 10:00\n2,3,2020-01-02 10:00\n3,4,2020-01-03 10:00\n",
        "1 2 20200101\n2 3 20200315\n3 4 20211231\n",
        "4\n1 2\n2 3\n3 4\n",
        "4 3\n1 2\n2 3\n3 4\n",
        "from,to,in_service\n1,2,True\n2,3,True\n1,3,False\n3,4,True\n",
        "from;to;In Service?\n1;2;WAHR\n2;3;WAHR\n1;3;FALSCH\n3;4;WAHR\n",
        "from,to,outserv\n1,2,0\n2,3,0\n1,3,1\n3,4,0\n",
        "I,J,CKT,R,X,ST\n1,2,1,0,0.1,1\n2,3,1,0,0.2,1\n1,3,1,0,0.3,0\n3,4,1,0,0.1,1\n",
        "in_service,to,from\n1,2,1\n1,3,2\n0,3,1\n1,4,3\n",
        "% sym dynamic\n1 2 +1 5\n1 3 -1 8\n2 3 +1 6\n1 3 +1 7\n3 4 +1 9\n",
        "% sym unweighted\n1 2 1 5\n1 3 1 7\n2 3 1 6\n3 1 -1 8\n3 4 1 9\n",
    ],
)
def test_a_path_without_weights(links, text):
    assert links(text) == PATH


@pytest.mark.parametrize(
    "text",
    [
        UNNAMED.set_axis([7, 8, 9]).to_csv(),
        UNNAMED.astype(float).to_csv(index=False),
        ADJACENCY.stack().to_csv(),
        ADJACENCY.stack().reset_index().to_csv(),
        ADJACENCY.replace(0, np.nan).to_csv(na_rep="NA"),
        ADJACENCY.assign(Total=ADJACENCY.sum()).to_csv(),
        "from,to,w\n1,2,0.5\n2,3,2\n3,4,3\nTotal,,5.5\n",
        "4 3\n1 2 0.5\n2 3 2\n3 4 3\n",
    ],
)
def test_a_path_with_weights(links, text):
    assert links(text) == WEIGHTED


def test_three_numbered_rows_of_three_could_be_either(links, refusal):
    assert "--format edgelist" in refusal(UNNAMED.to_csv())
    assert links(UNNAMED.to_csv(), format="edgelist") == WEIGHTED


def test_a_path_listed_backwards_begins_with_no_counts(read):
    assert read("4 3\n3 2\n2 1\n1 0\n").m == read("3 4\n2 3\n1 2\n0 1\n").m == 4


def test_gaps_in_a_matrix_are_no_links(links):
    assert links("0 1 nan\n1 0 2\nnan 2 0\n") == {"0-1": 1, "1-2": 2}
    assert links("0 4 inf\n4 0 2\ninf 2 0\n", weight_is_resistance=True) == {"0-1": 0.25, "1-2": 0.5}
    assert links(",a,b,c\na,NA,1,NA\nb,NA,NA,3\nc,NA,NA,NA\n", symmetrize=True) == {"a-b": 1, "b-c": 3}


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("101 1 2\n102 2 3\n103 3 4\n", (2, 3)),
        ("1385982020 1 2\n1385982020 2 3\n1385982040 3 4\n", (2, 3)),
        ("1 -> 2\n2 -> 3\n3 -> 4\n", (1, 3)),
        ("0.5 1.5 7.5 1 2\n" * 5 + "0.25 0.5 7.5 2 3\n0.1 0.5 7.5 3 4\n", (4, 5)),
    ],
)
def test_ends_in_doubt_are_asked_for(links, refusal, text, ends):
    assert "--ends" in refusal(text)
    assert links(text, ends=ends) == PATH


@pytest.mark.parametrize(
    "text",
    [
        "from,to,node_a,node_b\n0,12,x,y\n12,30,y,z\n0,7,z,w\n",
        "a,b,source,target\nx,y,survey,2030\ny,z,survey,2030\nz,w,map,2035\n",
        "x1,y1,x2,y2\n0,0,1,0\n1,0,1,1\n1,1,0,1\n0,1,0,2\n0,2,3,3\n",
    ],
)
def test_headers_that_only_look_like_ends(refusal, text):
    assert "--ends" in refusal(text)


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("a,b\nb,c\nC,d\nd,a\n", "'c' and 'C'"),
        ("01,2\n2,3\n3,1\n", "'01' and '1'"),
        ("0,1,2\n1,2,5\n2,3,3\n3,4,4\n", "pandas"),
        ("a b 1999\nb c 2004\nc d 2010\nd e 2010\n", "years"),
        ("from,to,status\n1,2,Closed\n2,3,Open\n", "'status'"),
        ("from_bus,to_bus,parallel\n1,2,2\n2,3,1\n", "'parallel'"),
        ("from,to,weight\n1,2,4\n1,2,4\n2,3,1\n", "--parallel sum"),
    ],
)
def test_a_choice_is_never_silent(read, text, word):
    assert word in " ".join(read(text).notes)


def test_spaces_and_normal_forms_are_one_node(links):
    assert links("Zoë,New York\nNew\xa0York,c\nc,Zoe\u0308\n").keys() == {"New York-Zoë", "New York-c", "Zoë-c"}


def test_names_may_hold_commas(links):
    expected = {"Reno, NV-Salem, OR": 2, "Bend, OR-Salem, OR": 3}
    assert links("Reno, NV\tSalem, OR\t2\nSalem, OR\tBend, OR\t3\n") == expected
    assert links("Reno, NV:Salem, OR:2\nSalem, OR:Bend, OR:3\n", delimiter=":") == expected


def test_twin_circuits_add_after_negative_weights_are_settled(links):
    text = "bus0,bus1,x\nA,B,0.5\nA,B,-0.5\nB,C,0.25\n"
    rules = {"weight": "x", "weight_is_resistance": True, "gain": 3}
    assert links(text, negative="abs", **rules) == {"A-B": 12, "B-C": 12}
    assert links(text, negative="drop", **rules) == {"A-B": 6, "B-C": 12}


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


ROWS = [["From", "To", "Weight"], [1, 2.0, 0.5], [2, 3, 2], [3, "4", 3]]


def test_the_sheet_of_a_workbook(links, refusal):
    assert links(workbook(remarks=[["Surveyed in May"]], plant=ROWS)) == WEIGHTED
    assert links(workbook(buses=[["id", "kV"], [1, 110]], lines=ROWS)) == WEIGHTED
    both = workbook(old=ROWS[:2], new=ROWS)
    assert "--sheet" in refusal(both)
    assert links(both, sheet="New") == links(both, sheet=3) == WEIGHTED


def test_a_formula_counts_only_by_its_saved_value(links, refusal):
    unsaved = workbook(plant=[*ROWS[:3], [3, 4, "=1+1"]])
    assert "C4 has a formula" in refusal(unsaved)
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(unsaved)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v>3</v>").replace(b"<v></v>", b"<v>3</v>"))
    assert links(file.getvalue()) == WEIGHTED


def test_a_workbook_is_limited_once_unpacked(refusal, monkeypatch):
    content = workbook(plant=[[k, f"{k}{'x' * 30_000}"] for k in range(40)])
    monkeypatch.setattr(limits, "BYTE_LIMIT", 2**20)
    assert len(content) < 2**20 and "past the limit" in refusal(content)
