import codecs
import gzip
import io
import itertools
import re

import networkx as nx
import numpy as np
import pytest

LETTERS = {"a-b": 1.5, "b-c": 2.0, "c-d": 3.0}
NUMBERS = {"1-2": 1.5, "2-3": 2.0, "3-4": 3.0}
CSV = "source,target,weight\na,b,1.5\nb,c,2\nc,d,3\n"


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r"),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", ",,\n,,,,\n\n"),
        CSV.replace(",", "\t"),
        CSV.replace(",", " "),
        CSV.replace(",", " , "),
        CSV.replace(",", "|"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace(".", ","),
        CSV.replace(",", " ").replace(".", ","),
        CSV.replace("1.5", '"1,5"'),
        CSV.replace("a,b", ' "a" , "b" '),
        CSV.replace("weight", "Weight (kg)"),
        CSV.replace("b,c,2", "source,target,weight\nb,c,2"),
        CSV.rstrip(),
        "sep=;\n" + CSV.replace(",", ";"),
        "Links of the plant,,\n\n" + CSV,
        "Links, from north to south\nExported,2024\n" + CSV,
        "Links from north to south\n" + CSV.replace(",", " "),
        "My links\none,other,w\na,b,1.5\nb,c,2\nc,d,3\n",
        "a,b,1.5\nb,c,2\nc,d,3\n",
        "a b 1.5 # first\nb  c\t2\n c d 3\n",
        "a\tb\t1.5\nb c 2\nc\td\t3\n",
        "WEIGHT,Target,Id,Source\n1.5,b,0,a\n2,c,1,b\n3,d,2,c\n",
        "Source,Target,Type,Weight\na,b,Undirected,1.5\nb,c,Undirected,2\nc,d,Undirected,3\n",
        ",source,target,weight\n0,a,b,1.5\n1,b,c,2\n2,c,d,3\n",
        ",0,1,2\n0,a,b,1.5\n1,b,c,2\n2,c,d,3\n",
        '"","V1","V2","V3"\n"1","a","b",1.5\n"2","b","c",2\n"3","c","d",3\n',
        '"from" "to" "weight"\n"1" "a" "b" 1.5\n"2" "b" "c" 2\n"3" "c" "d" 3\n',
        "# target weight source\nb 1.5 a\nc 2 b\nd 3 c\n",
        'source,target,weight,note\na,b,1.5,"two\nlines"\nb,c,2,x;y\nc,d,3,\n',
        "a b {'weight': 1.5, 'c': 'x, }'}\nb c {'n': {'weight': 9}, 'weight': np.float64(2.0)}\nc d {'weight': 3}\n",
        "a,b,{'weight': 1.5, 'k': 1}\nb,c,{'weight': 2}\nc,d,{'weight': 3}\n",
        ",a,b,c,d\na,0,1.5,0,0\nb,1.5,0,2,0\nc,0,2,0,3\nd,0,0,3,0\n",
        "name,d,c,b,a\na,0,0,1.5,0\nb,0,2,0,1.5\nc,3,0,2,0\nd,0,3,0,0\n",
        ";a;b;c;d\na;;1,5;;\nb;1,5;;2;\nc;;2;;3\nd;;;3;\n",
        "a b c d\na 0 1.5 0 0\nb 1.5 0 2 0\nc 0 2 0 3\nd 0 0 3 0\n",
        "a,b,c,d\n0,1.5,0,0\n1.5,0,2,0\n0,2,0,3\n0,0,3,0\n",
        "a,0,1.5,0,0\nb,1.5,0,2,0\nc,0,2,0,3\nd,0,0,3,0\n",
        ",V1,V2,V3,V4\na,NA,1.5,0,0\nb,1.5,NA,2,0\nc,0,2,NA,3\nd,0,0,3,NA\n",
        "Laplacian\n,a,b,c,d\na,1.5,-1.5,0,0\nb,-1.5,3.5,-2,0\nc,0,-2,5,-3\nd,0,0,-3,3\n",
    ],
)
def test_spellings_of_one_network(links, text):
    assert links(text) == LETTERS


@pytest.mark.parametrize(
    "text",
    [
        "1 2 1.5\n2 3 2\n3 4 3\n",
        "4 3\n1 2 1.5\n2 3 2\n3 4 3\n",
        "The links\n1 2 1.5\n2 3 2\n3 4 3\n",
        "1 2 1.5\n2\t3\t2\n3\t4\t3\n",
        "% sym posweighted\n% 3 4 4\n1 2 1.5 900\n2 3\t2 901\n3 4 3 902\n",
        "% comment\n1,2,1.5\n2,3,2\n3,4,3\n",
        "left,right,w\n1,2,1.5\n2,3,2\n3,4,3\n",
        "".join(f"{u:.18e} {u + 1:.18e} {w:.18e}\n" for u, w in [(1, 1.5), (2, 2), (3, 3)]),
        ",1,2,3,4\n1,0,1.5,0,0\n2,1.5,0,2,0\n3,0,2,0,3\n4,0,0,3,0\n",
        "1,2,3,4\n0,1.5,0,0\n1.5,0,2,0\n0,2,0,3\n0,0,3,0\n",
        "1 2 3 4\n1 0 1.5 0 0\n2 1.5 0 2 0\n3 0 2 0 3\n4 0 0 3 0\n",
    ],
)
def test_spellings_with_numbered_nodes(links, text):
    assert links(text) == NUMBERS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings(read, encoding, pack):
    network = read(pack("source,target\nZoë,Šárka\n".encode(encoding)))
    assert network.nodes == ("Zoë", "Šárka")
    assert bool(network.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("text", ["b;−3\n", "n1;Zürich\n", "naïve,é\n", "Šid\t€1\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_few_letters_are_enough_to_tell_the_encoding(read, text, encoding):
    data = text.encode(encoding, "replace")
    assert read(data).nodes == tuple(re.split("[;,\t]", data.decode(encoding).strip()))


@pytest.mark.parametrize("corner", ["0", "", "NaN"])
def test_a_symmetric_border_of_weights_is_not_labels(links, corner):
    assert links(f"{corner},1.5,2,3\n1.5,0,0,0\n2,0,0,0\n3,0,0,0\n") == {"0-1": 1.5, "0-2": 2, "0-3": 3}


@pytest.mark.parametrize("header", ["city1,city2", "from_city,to_city", "u,v", "Person A,Person B", "FromNode,ToNode"])
def test_headers_above_words(links, header):
    assert links(f"{header}\nRome,Oslo\nOslo,Bern\n") == {"Oslo-Rome": 1, "Bern-Oslo": 1}


def test_labels_stay_as_written(read):
    labels = ("NA", "007", "7", "7.0", "null", "9" * 30, "#tag", "New York")
    rows = "".join(f"{u},{v}\n" for u, v in itertools.pairwise(labels))
    assert read("from,to\n" + rows).nodes == labels


def test_integer_labels_come_in_order_and_none_is_invented(read):
    assert read("900 5\n5 40\n").nodes == ("5", "40", "900")


@pytest.mark.parametrize(
    "text", ["u v\nv w\nw x\n", "a b\nsource target\nb source\n", "a,source\nsource,target\ntarget,b\n"]
)
def test_nodes_named_like_columns(read, text):
    assert read(text).m == 3


@pytest.mark.parametrize("data", [True, False, ["weight"]])
@pytest.mark.parametrize("graph", [nx.karate_club_graph(), nx.grid_2d_graph(3, 3)])
def test_what_networkx_writes(links, graph, data):
    file = io.BytesIO()
    nx.write_edgelist(graph, file, data=data)
    stated = graph.edges(data="weight", default=1)
    assert links(file.getvalue()) == {"-".join(sorted(map(str, ends))): w if data else 1 for *ends, w in stated}


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("n", [4, 5, 12])
def test_what_numpy_writes(read, n, delimiter):
    laplacian = nx.laplacian_matrix(nx.cycle_graph(n)).toarray() * 0.5
    for matrix in (laplacian, np.eye(n) - laplacian):
        file = io.BytesIO()
        np.savetxt(file, matrix, delimiter=delimiter)
        np.testing.assert_array_equal(read(file.getvalue()).laplacian(), laplacian)


def test_choosing_a_column(links, read, refusal):
    text = "from,to,Cost,km\na,b,2,5\nb,c,4,6\n"
    assert links(text) == {"a-b": 1, "b-c": 1}
    assert "'Cost', 'km'" in read(text).notes[-1]
    assert links(text, weight="cost") == {"a-b": 2, "b-c": 4}
    assert "did you mean 'Cost'" in refusal(text, weight="costs")
    assert links("source,target,2023,2024\na,b,1,2\n", weight="2024") == {"a-b": 2}
    assert links("a b 1 7\nb c 2 8\n", weight="4") == {"a-b": 7, "b-c": 8}


def test_a_table_that_could_be_either(links, refusal):
    text = "0 1 2\n1 0 3\n2 3 0\n"
    assert "--format matrix or --format edgelist" in refusal(text)
    assert links(text, format="matrix") == {"0-1": 1, "0-2": 2, "1-2": 3}
    assert links("1 2 3\n2 3 1\n3 1 2\n", format="edgelist") == {"1-2": 3, "2-3": 1, "1-3": 2}
    assert links("0 1\n1 2\n") == {"0-1": 1, "1-2": 1}


def test_bipartite_ids_are_two_sets(links):
    assert links("% bip unweighted\n1 1\n1 2\n2 2\n") == {"L1-R1": 1, "L1-R2": 1, "L2-R2": 1}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (codecs.BOM_UTF8 + b"\n", "empty"),
        ("# only this\n", "empty"),
        ("source,target\n", "empty"),
        ("a b\nb c\nc\n", "line 3"),
        ("a b 1\nb c 2\nc d 2\nd e", "cut off"),
        ("a b heavy\nb c 2\n", "(line 1) has the weight 'heavy'"),
        ("Table 1\n1 2\n2 3\n", "title or a link"),
        ("a b\nb,c\nc,d\nd,e\n", "line 1"),
        ("a b 2\nb c NA\n", "'NA'"),
        ("a b 1_0\nb c 1\n", "'1_0'"),
        ("a\tb\t1,200\nb\tc\t900\n", "'1,200'"),
        ("a;b;1.200\nb;c;1,5\n", "'1,5'"),
        (CSV.replace("1.5", "1,5"), "line 2 has 4 cells"),
        (CSV.replace("b,c", '"b,c'), "line 3 has an unmatched quote"),
        ("a b {'weight': 2}\nb c {'weig", "line 2"),
        ("# Nodes: 9 Edges: 8\n1 2\n2 3\n", "cut off"),
        ("# Directed graph\n1 2\n2 3\n3 4\n", "--symmetrize"),
        ("% asym unweighted\n1 2\n2 3\n", "--symmetrize"),
        ("Source,Target,Type\na,b,Directed\n", "--symmetrize"),
        ("0 1 0 0\n0 0 1 0\n0 0 0 1\n1 0 0 0\n", "not symmetric"),
        ("0 1 0 0 1\n1 0 1 0 0\n0 1 0 1 0\n", "cut off"),
        ("0 1 0 1\n1 0 1 0\n0 1 0 1\n", "cut off"),
        ("0,1,0,1\n1,0,1,0\n0,1,0,1\n1,0", "cut off"),
        (",a,b,c\na,0,1,1\nb,1,0,1\n", "cut off"),
        (",a,b,c\na,0,1,1\nb,1,0,x\nc,1,1,0\n", "line 3 has 'x'"),
        (",a,b,z\na,0,1,1\nb,1,0,1\nc,1,1,0\n", "'z' has no row"),
        ("0 1 2 3\n1 0 1 1\n2 1 0 1\n3 1 1 0\n", "corner"),
        ("a b c d e\nb c\nc d\nd e\ne f\nf g\ng h\n", "line 1"),
        (CSV.encode("utf-16")[:-1], "cut off"),
        (gzip.compress(CSV.encode())[:-9], "cut off"),
    ],
)
def test_refusals(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n" + "1,2,1.0\n1,3,2.5\n2,3,1.0\n" * 4,
        "branch,bus_i,bus_j,weight\n1,1,2,1\n2,1,3,2.5\n3,2,3,1\n",
        "Pipe,Upstream,Downstream,Weight\n1,1,2,1\n2,1,3,2.5\n3,2,3,1\n",
        "year,exporter,importer,value\n2020,1,2,1\n2020,1,3,2.5\n2021,2,3,1\n",
    ],
)
def test_the_ends_are_found_under_unusual_headers(links, text):
    assert links(text) == {"1-2": 1, "1-3": 2.5, "2-3": 1}


def test_rows_that_are_no_links(links, read):
    assert links("0,1\na,b\nb,c\n") == links("source,target\na,b\nsource,target\nb,c\n") == {"a-b": 1, "b-c": 1}
    assert links("4 3\n0 1\n1 2\n2 3\n") == {"0-1": 1, "1-2": 1, "2-3": 1}
    doubtful = read("0,1,2\n1,2,0.5\n2,3,0.7\n3,0,1.5\n")
    assert (doubtful.m, "pandas" in doubtful.notes[0]) == (4, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,10,20,30,40\n10,0,1,0,0\n20,1,0,1,0\n30,0,1,0,1\n40,0,0,1,0\n", "labels or weights"),
        ("line,here,there,weight\n1,1,2,1\n2,1,3,2\n3,2,3,1\n", "source and target"),
        ("robot,neighbor\na,b\nb,c\n", "if line 1 is a header"),
        ("source,target\nRome,Oslo\noslo,Bern\n", "'Oslo' and 'oslo'"),
    ],
)
def test_a_likely_misreading_is_named(refusal, text, cause):
    assert cause in refusal(text)
