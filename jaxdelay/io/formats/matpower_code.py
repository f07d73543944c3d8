"""The statements after a MATPOWER case's tables, as far as they are arithmetic on them. Nothing is run."""

import ast
import operator
import re
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

Value = NDArray[np.float64]

_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
_CONSTANTS = {name: k for names in (_BUS, _BRANCH, "PQ PV REF NONE") for k, name in enumerate(names.split(), 1)}
# MATLAB's elementwise * and / are spelled @ and // here, which have the same precedence.
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Pow: operator.pow,
    ast.Mult: operator.mul,
    ast.MatMult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.truediv,
}
_SPELLINGS = {".^": "**", "^": "**", ".*": "@", "./": "//"}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}
_ASSIGNMENT = re.compile(r"(.*?[^<>~!=])=(?!=)\s*(.*)")
_SCRIPT = re.compile(r"(?:eval|run|load)\b.*|(?!(?:define_constants|else|otherwise|catch|clc|clear|end\w*)$)[a-z]\w*")
# Commas and semicolons end a statement, but not within brackets or quotes.
_STATEMENT = re.compile(r"(?:\((?:[^()]++|\([^()]*+\))*+\)|\[[^][]*+\]|\{[^{}]*+\}|(?<![\w)\]])'[^']*+'|[^,;])+")
_OF_LOADS = re.compile(r"bus\s*\(.*,\s*\[?(?:[\s,]*(?:PD|QD|GS|BS|VM|VA|VMAX|VMIN|[3-689])\b)+[\s\]]*\)$")
_LONGEST = 500
_FAILURES = (SyntaxError, LookupError, ValueError, TypeError, ArithmeticError, RecursionError)


def apply_statements(code: Iterable[tuple[int, str]], case: str, bus: Value, branch: Value, notes: list[str]) -> None:
    """Change the tables as the code would. What changes them otherwise is named in a note.

    `case` is what their names begin with, such as `mpc.`. The tables of any other struct are not the case's.
    """
    known = {name: np.array(float(value)) for name, value in _CONSTANTS.items()}
    known |= {f"{case}bus": bus, f"{case}branch": branch}
    depth = 0  # of conditions and loops, within which nothing is followed
    begun = False
    for line, statement in _statements(code):
        word = re.split(r"\W", statement, maxsplit=1)[0]
        assignment = None if word == "function" else _ASSIGNMENT.fullmatch(statement)
        if word in ("if", "for", "while", "switch", "try"):
            depth += 1
        elif word in ("end", "endif", "endfor", "endwhile"):
            depth = max(0, depth - 1)
        elif (word == "return" and not depth) or (word == "function" and begun):
            break
        elif assignment:
            begun = True
            can_follow = not depth and len(statement) < _LONGEST
            _follow(line, assignment, can_follow, known, case, notes)
        elif begun and _SCRIPT.fullmatch(statement):
            notes.append(f"line {line} calls code that was not run, and that may change the case: {statement[:80]}")


def _follow(
    line: int, assignment: re.Match[str], can_follow: bool, known: dict[str, Value], case: str, notes: list[str]
) -> None:
    """Carry out an assignment if possible, and note what it means for the case."""
    target = assignment[1].strip()
    expression = assignment[2]
    shown = assignment[0][:80]
    table = re.match(rf"{re.escape(case)}(bus|branch)\b", target)
    branch = known[f"{case}branch"]
    replaces_case = f"{target}." == case or (table is not None and table[0] == target)
    # The first four columns hold the ends and the impedances. Loads and voltages have no bearing on the network.
    before = branch[:, :4].copy() if table and table[1] == "branch" else None
    of_loads = _OF_LOADS.search(target)
    followed = can_follow and not replaces_case and _assign(target, expression, known)
    if not followed and (table or replaces_case) and not of_loads:
        notes.append(
            f"line {line} changes the case by code that was not run: {shown}; the tables were read "
            "without it, so check that the reactances are per unit and the branches are those meant"
        )
    elif before is not None and not np.array_equal(before, branch[:, :4], equal_nan=True):
        converts = re.match(r"[^,]*\(\s*:", target) and "/" in expression  # it divides whole columns
        what = "converts the impedances to per unit" if converts else "changes branches"
        notes.append(f"followed line {line}, which {what}: {shown}")
    elif followed and table and not of_loads:
        notes.append(f"followed line {line}, which changes the table {table[1]}: {shown}")
    if not (followed or table or replaces_case):
        # Its old value is no longer true, nor are those of its fields.
        changed = target.partition("(")[0].strip()
        for name in known.keys() - {f"{case}bus", f"{case}branch"}:
            if f"{name}.".startswith(f"{changed}."):
                del known[name]


def _statements(code: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    carried = ""
    for line, text in code:
        text, continued, _ = (carried + text).partition("...")
        carried = text[-_LONGEST:] + " " if continued else ""
        if not continued and ("=" in text or text.strip()[:1].isalpha()):
            yield from ((line, part.strip()) for part in _STATEMENT.findall(text[: 20 * _LONGEST]) if part.strip())


def _parsed(text: str) -> ast.expr:
    text = re.sub(r"\.?\^|\.[*/]", lambda found: _SPELLINGS[found[0]], text)
    text = re.sub(r"\[([\w\s,]*)\]", lambda found: f"[{','.join(found[1].replace(',', ' ').split())}]", text)
    text = re.sub(r"(?<=[A-Za-z])\(((?:[^():]*:)[^()]*)\)", r"[\1]", text)  # only brackets may hold a colon
    if text.count("**") > 1 and re.search(r"\*\*\s*[\w.]+\s*\*\*", text):
        raise ValueError("MATLAB groups powers from the left")
    return ast.parse(text, mode="eval").body


def _assign(target: str, expression: str, known: dict[str, Value]) -> bool:
    try:
        with np.errstate(all="raise"):
            place = _parsed(target)
            value = _value(_parsed(expression), known)
        if isinstance(place, ast.Name | ast.Attribute):
            known[ast.unparse(place)] = value.copy()
        else:
            table, index = _indexed(place, known)
            if np.isnan(value).any() or value.size not in (1, table[index].size):
                return False
            table[index] = value.reshape(table[index].shape) if value.size > 1 else value.item()
    except _FAILURES:
        return False
    return True


def _value(node: ast.expr, known: dict[str, Value]) -> Value:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.array(float(number))
        case ast.Name() | ast.Attribute():
            return known[ast.unparse(node)]
        case ast.List(elts=[_, *_] as items):
            return np.array([_value(item, known).item() for item in items])
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand, known)
        case ast.BinOp(left=left, op=op, right=right):
            first = _value(left, known)
            second = _value(right, known)
            # Without a dot, MATLAB's *, / and ^ of arrays are those of linear algebra.
            by_a_matrix = second.size > 1 and isinstance(op, ast.Div | ast.Pow)
            both_are_arrays = first.size > 1 and second.size > 1
            is_matrix_product = both_are_arrays and isinstance(op, ast.Mult)
            shapes_differ = both_are_arrays and first.shape[:1] != second.shape[:1]
            if by_a_matrix or is_matrix_product or shapes_differ:
                raise ValueError("no elementwise arithmetic")
            return np.asarray(_OPERATORS[type(op)](first, second))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return np.asarray(_FUNCTIONS[name](_value(argument, known)))
    table, index = _indexed(node, known)
    return table[index]


def _indexed(node: ast.expr, known: dict[str, Value]) -> tuple[Value, tuple[NDArray[np.intp], ...]]:
    match node:
        case ast.Call(func=name, args=axes) | ast.Subscript(value=name, slice=ast.Tuple(elts=axes)):
            table = _value(name, known)
            places = [_places(axis, size, known) for axis, size in zip(axes, table.shape, strict=True)]
            return table, np.ix_(*places)
    raise ValueError("no entry of a table")


def _places(node: ast.expr, size: int, known: dict[str, Value]) -> NDArray[np.intp]:
    """The positions from 0 that one of MATLAB's subscripts stands for."""
    known = known | {"end": np.array(float(size))}
    if isinstance(node, ast.Slice) and node.step is None:
        first = _value(node.lower, known).item() if node.lower else 1
        last = _value(node.upper, known).item() if node.upper else size
        # Cut to one step outside the table, so that a huge range is refused without being built.
        numbers = np.arange(max(first, 0), min(last, size + 1) + 1)
    else:
        numbers = _value(node, known).ravel()
    if len(numbers) > size or not np.all((numbers >= 1) & (numbers <= size) & (numbers == numbers.round())):
        raise IndexError("outside the table")
    return numbers.astype(np.intp) - 1
