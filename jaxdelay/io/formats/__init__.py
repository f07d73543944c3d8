"""One module to a format. `read(source)` gives a raw graph, and `write(network)`, where there is one, the text."""

# The name that --format takes, and its module. Modules load on use, so that --help needs none of them.
FORMATS = {
    "edgelist": "edge_list",
    "matrix": "text_matrix",
    "csv": "csv_table",
    "mtx": "matrix_market",
    "npy": "numpy_arrays",
    "npz": "numpy_arrays",
    "mat": "matlab",
    "graphml": "graphml",
    "gml": "gml",
    "gexf": "gexf",
    "pajek": "pajek",
    "metis": "metis",
    "matpower": "matpower",
    "json": "node_link",
}

# Other names for them, most of which are extensions.
ALIASES = {
    "edges": "edgelist",
    "edge-list": "edgelist",
    "ncol": "edgelist",
    "adjacency": "matrix",
    "laplacian": "matrix",
    "tsv": "csv",
    "matrix-market": "mtx",
    "net": "pajek",
    "graph": "metis",
    "m": "matpower",
    "node-link": "json",
}
