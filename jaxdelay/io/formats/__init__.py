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
    "xlsx": "workbook",
    "dimacs": "dimacs",
    "sif": "sif",
    "gdf": "gdf",
    "tntp": "tntp",
    "dl": "ucinet",
    "lgl": "lgl",
}
TABLES = ("edgelist", "csv", "xlsx")  # whose columns the user can choose from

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
    "cyjs": "json",
    "cytoscape": "json",
    "xlsm": "xlsx",
    "excel": "xlsx",
    "col": "dimacs",
    "clq": "dimacs",
    "gr": "dimacs",
    "ucinet": "dl",
}
