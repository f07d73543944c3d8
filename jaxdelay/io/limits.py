"""How much a file may ask for. Each limit is checked before the memory is taken."""

from jaxdelay.errors import InputError

BYTE_LIMIT = 256 * 2**20
LINK_LIMIT = 6_000_000  # lines of a text file, or elements of a nested one
LINE_LENGTH_LIMIT = 1_000_000
CELL_LIMIT = 30_000_000
DEPTH_LIMIT = 64


def check_bytes(count: int) -> None:
    if count > BYTE_LIMIT:
        raise InputError(f"the content is past the limit of {BYTE_LIMIT >> 20} MB; use a part, or a sparse format")


def check_items(count: int, what: str) -> None:
    if count > LINK_LIMIT:
        raise InputError(f"there are more {what} than the limit of {LINK_LIMIT:,}; use a part of the network")


def check_cells(count: int) -> None:
    if count > CELL_LIMIT:
        raise InputError(f"there are more cells than the limit of {CELL_LIMIT:,}; list the links, or save as .npz")


def check_depth(depth: int) -> None:
    if depth > DEPTH_LIMIT:
        raise InputError(f"the file nests deeper than the limit of {DEPTH_LIMIT} levels; export a flat graph")
