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
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Pow: operator.pow},
    **{ast.Mult: operator.mul, ast.MatMult: operator.mul, ast.Div: operator.truediv, ast.FloorDiv: operator.truediv},
}
_SPELLINGS = {".^": "**", "^": "**", ".*": "@", "./": "//"}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}
_ASSIGNMENT = re.compile(r"(.*?[^<>~!=])=(?!=)\s*(.*)")
_SCRIPT = re.compile(r"(?:eval|run|load)\b.*|(?!(?:define_constants|else|otherwise|catch|clc|clear|end\w*)$)[a-z]\w*")
# Commas and semicolons end a statement, but not within brackets or quotes.
_STATEMENT = re.compile(r"(?:\((?:[^()]++|\([^()]*+\))*+\)|\[[^][]*+\]|\{[^{}]*+\}|(?<![\w)\]])'[^']*+'|[^,;])+")
_TABLE = re.compile(r"(?:\w+\.)?(bus|branch)\b(?!_)")
_OF_LOADS = re.compile(r"bus\s*\(.*,\s*\[?(?:[\s,]*(?:PD|QD|GS|BS|VM|VA|VMAX|VMIN|[3-689])\b)+[\s\]]*\)$")
_LONGEST = 500
_FAILURES = (SyntaxError, LookupError, ValueError, TypeError, ArithmeticError, RecursionError)


def apply_statements(code: Iterable[tuple[int, str]], tables: dict[str, Value], notes: list[str]) -> None:
    """Change `tables`, the case's bus and branch, as its code would. What changes them otherwise is named in a note."""
    known = {name: np.array(float(value)) for name, value in _CONSTANTS.items()} | tables
    depth, begun = 0, False
    for line, statement in _statements(code):
        word = re.split(r"\W", statement, maxsplit=1)[0]
        if word in ("if", "for", "while", "switch", "try"):
            depth += 1
        elif word in ("end", "endif", "endfor", "endwhile"):
            depth = max(0, depth - 1)
        elif (word == "return" and not depth) or (word == "function" and begun):
            break
        elif word != "function" and (found := _ASSIGNMENT.fullmatch(statement)):
            target, table, begun = found[1].strip(), _TABLE.match(found[1]), True
            before = tables["branch"][:, :4].copy() if table and table[1] == "branch" else None
            followed = not depth and len(statement) < _LONGEST and _assign(target, found[2], known)
            if not followed and (table or target == "mpc") and not _OF_LOADS.search(target):
                notes.append(
                    f"line {line} changes the case by code that was not run: {statement[:80]}; the tables were read "
                    "without it, so check that the reactances are per unit and the branches are those meant"
                )
            elif before is not None and not np.array_equal(before, tables["branch"][:, :4], equal_nan=True):
                converts = re.match(r"[^,]*\(\s*:", target) and "/" in found[2]
                what = "converts the impedances to per unit" if converts else "changes branches"
                notes.append(f"followed line {line}, which {what}: {statement[:80]}")
            elif followed and table and not _OF_LOADS.search(target):
                notes.append(f"followed line {line}, which changes the table {table[1]}: {statement[:80]}")
            if not followed and not table:
                known.pop(_name(target.partition("(")[0]), None)
        elif begun and _SCRIPT.fullmatch(statement):
            notes.append(f"line {line} calls code that was not run, and that may change the case: {statement[:80]}")


def _statements(code: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    carried = ""
    for line, text in code:
        text, continued, _ = (carried + text).partition("...")
        carried = text[-_LONGEST:] + " " if continued else ""
        if not continued and ("=" in text or text.strip()[:1].isalpha()):
            yield from ((line, part.strip()) for part in _STATEMENT.findall(text[: 20 * _LONGEST]) if part.strip())


def _name(text: str) -> str:
    return text.strip().rpartition(".")[2]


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
            place, value = _parsed(target), _value(_parsed(expression), known)
        if isinstance(place, ast.Name | ast.Attribute):
            if _name(target) in ("bus", "branch", "mpc"):
                return False
            known[_name(target)] = value.copy()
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
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return known[name]
        case ast.List(elts=[_, *_] as items):
            return np.array([_value(item, known).item() for item in items])
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand, known)
        case ast.BinOp(left=left, op=op, right=right):
            first, second = _value(left, known), _value(right, known)
            of_matrices = second.size > 1 and (
                isinstance(op, ast.Div | ast.Pow) or (isinstance(op, ast.Mult) and first.size > 1)
            )
            if of_matrices or (min(first.size, second.size) > 1 and first.shape[:1] != second.shape[:1]):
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
            return table, np.ix_(*(_places(axis, size, known) for axis, size in zip(axes, table.shape, strict=True)))
    raise ValueError("no entry of a table")


def _places(node: ast.expr, size: int, known: dict[str, Value]) -> NDArray[np.intp]:
    """The positions from 0 that one of MATLAB's subscripts stands for."""
    known = known | {"end": np.array(float(size))}
    if isinstance(node, ast.Slice) and node.step is None:
        first, last = (
            _value(one, known).item() if one else default for one, default in ((node.lower, 1), (node.upper, size))
        )
        numbers = np.arange(max(first, 0), min(last, size + 1) + 1)
    else:
        numbers = _value(node, known).ravel()
    if len(numbers) > size or not np.all((numbers >= 1) & (numbers <= size) & (numbers == numbers.round())):
        raise IndexError("outside the table")
    return numbers.astype(np.intp) - 1
