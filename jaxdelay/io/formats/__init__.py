"""One module to a format. `read(source)` gives a raw graph, and `write(network)`, where there is one, the text."""

# The name that --format takes, and its module. Modules load on use, so that --help needs none of them.
FORMATS = {"edgelist": "edge_list", "matrix": "text_matrix", "csv": "csv_table", "xlsx": "workbook"}
FORMATS |= {"mtx": "matrix_market", "npy": "numpy_arrays", "npz": "numpy_arrays", "mat": "matlab"}
_OWN_NAMES = ("graphml", "gml", "gexf", "pajek", "metis", "matpower", "dimacs", "sif", "gdf", "tntp", "lgl")
FORMATS |= {name: name for name in _OWN_NAMES} | {"json": "node_link", "dl": "ucinet"}
TABLES = ("edgelist", "csv", "xlsx")  # whose columns the user can choose from

# Other names for them, most of which are extensions.
_OTHER_NAMES = {
    "edgelist": "edges edge-list ncol",
    "matrix": "adjacency laplacian",
    "csv": "tsv",
    "xlsx": "xlsm excel",
    "mtx": "matrix-market",
    "pajek": "net",
    "metis": "graph",
    "matpower": "m",
    "json": "node-link cyjs cytoscape",
    "dimacs": "col clq gr",
    "dl": "ucinet",
}
ALIASES = {alias: name for name, aliases in _OTHER_NAMES.items() for alias in aliases.split()}
