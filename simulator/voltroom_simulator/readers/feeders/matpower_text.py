"""The matrices of a MATPOWER case file, read as data.

A case is a MATLAB function. Many end with statements that convert ohms and kW, so assignments and
arithmetic on columns are worked out here. Nothing is run, and any other statement is refused.
"""

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), 1)}


BUS_TYPES = _numbered("PQ PV REF NONE")
BUS_COLUMNS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
BRANCH_COLUMNS = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
GEN_COLUMNS = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
"""MATPOWER's names for its columns, which count from 1."""

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
"""The fields of a case that bear on a power flow."""

_MAX_EXPRESSION_CHARACTERS = 500  # far beyond any conversion of units
_STRING_OR_COMMENT = re.compile(r"""(?<![\w)\]'])'[^'\n]*'|"[^"\n]*"|[%#].*""")
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)")
_STATEMENT = re.compile(  # it ends at a separator outside brackets, unless "..." continues it
    r"(?:[^;,\n\[{(.]++|\.\.\..*\n|\.|\[[^\[\]]*+\]|\{[^{}]*+\}|\([^;\n]{0,500}\)|[\[{(])++"
)
_HAS_NO_EFFECT = re.compile(
    r"function\b|(?:end|endfunction|define_constants|clc|clear(?: all)?)$"
    r"|\[[\w\s,~]*\]\s*=\s*idx_\w+$"
)
_ASSIGNMENT = re.compile(r"(?s)(\w+\.)?(\w+)([\w.]*)\s*(\([^=]*\))?\s*=(?!=)\s*(.*)")
_PASTED_CHARACTERS = str.maketrans("\xa0\u202f\u3000\ufeff−‘’", "    -''")
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "abs")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
# Python parses MATLAB's arithmetic, once `.*` is spelled `@` and `./` is spelled `//`.
_SPELLINGS = {".*": "@", "./": "//", ".^": "**", "^": "**", "(": "[", ")": "]"}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.MatMult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.divide,
    ast.Pow: np.power,
}


class _NotDataError(Exception):
    """A statement is more than an assignment of numbers."""


def case_matrices(text: str) -> dict[str, FloatArray]:
    """Return those of `FIELDS` that the case sets, each with two dimensions."""
    workspace = _Workspace()
    for line, statement in _statements(text):
        if statement == "return":
            break
        try:
            with np.errstate(all="ignore"):
                workspace.assign(statement)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        except (_NotDataError, SyntaxError, ValueError, LookupError, RecursionError, OverflowError):
            raise InputError(
                f'line {line}: "{" ".join(statement[:200].split())[:60]}" is not data or plain '
                "arithmetic, and no code is run. Correct it, or let MATPOWER write the case as "
                "data: savecase('plain.m', loadcase('yours.m'))."
            ) from None
    return {name: workspace.values[name] for name in FIELDS if name in workspace.values}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with the number of its first line, without comments and strings."""
    text = text if text.isascii() else text.translate(_PASTED_CHARACTERS)
    text = _BLOCK_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    text = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] in "%#" else "''", text)
    line, counted_to = 1, 0
    for found in _STATEMENT.finditer(text):
        line += text.count("\n", counted_to, found.start())
        counted_to = found.start()
        if statement := re.sub(r"\.\.\..*\n", " ", found[0]).strip(" \t\x1a"):
            yield line, statement


class _Workspace:
    """The variables of a case. A field such as `mpc.bus` is the variable `bus`."""

    def __init__(self) -> None:
        constants = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
        named = constants | BUS_TYPES | BUS_COLUMNS | BRANCH_COLUMNS | GEN_COLUMNS
        self.values = {name: np.full((1, 1), value, np.float64) for name, value in named.items()}

    def assign(self, statement: str) -> None:
        if _HAS_NO_EFFECT.match(statement):
            return
        if not (parts := _ASSIGNMENT.fullmatch(statement)):
            raise _NotDataError
        structure, name, member, subscripts, written = parts.groups()
        if (structure and name not in FIELDS) or written == "''":  # costs, names and the version
            return
        if member:
            raise _NotDataError
        is_matrix = re.fullmatch(r"\[[^\]]*\]", written)
        value = self._matrix(name, written[1:-1]) if is_matrix else self._evaluate(written)
        if subscripts:
            places = self._places(_parsed(name + subscripts))
            self.values[name][places] = value
        else:
            self.values[name] = value.copy()

    def _matrix(self, name: str, written: str) -> FloatArray:
        lines = written.replace(",", " ").replace(";", "\n").split("\n")
        rows = [cells for line in lines if (cells := line.split())]
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"row {number} of {name} has {len(row)} values, and its first row has "
                    f"{len(rows[0])}. Correct the row."
                )
        try:
            return np.array(rows, np.float64, ndmin=2)
        except ValueError:
            return np.array([[self._cell(name, cell) for cell in row] for row in rows])

    def _cell(self, name: str, written: str) -> float:
        try:
            return float(written)
        except ValueError:
            try:
                return self._evaluate(written).item()  # such as 12/sqrt(3)
            except (_NotDataError, SyntaxError, LookupError):
                raise InputError(f'{name} has "{written[:40]}", which is no number.') from None

    def _evaluate(self, written: str) -> FloatArray:
        return self._value(_parsed(written))

    def _value(self, node: ast.expr) -> FloatArray:
        match node:
            case ast.Constant(int() | float() as number):
                return np.full((1, 1), number, np.float64)
            case ast.Name(name):
                return self.values[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(first, operator, second) if type(operator) in _OPERATORS:
                left, right = self._value(first), self._value(second)
                is_product = isinstance(operator, ast.Mult) and left.size > 1
                if right.size > 1 and (is_product or isinstance(operator, ast.Div)):
                    raise _NotDataError  # matrix algebra
                if min(left.size, right.size) > 1 and left.shape != right.shape:
                    raise _NotDataError
                return np.asarray(_OPERATORS[type(operator)](left, right))
            case ast.List([only]):  # parentheses
                return self._value(only)
            case ast.Set(cells):
                return np.array([[self._value(cell).item() for cell in cells]])
            case ast.Subscript(ast.Name(name), argument) if name in _FUNCTIONS:
                return np.asarray(_FUNCTIONS[name](self._value(argument)))
            case ast.Subscript(ast.Name(name)):
                return self.values[name][self._places(node)]
        raise _NotDataError

    def _places(self, node: ast.expr) -> tuple[Any, ...]:
        """Return the rows and columns that `name(rows, columns)` selects."""
        match node:
            case ast.Subscript(ast.Name(name), ast.Tuple([rows, columns])):
                row_count, column_count = self.values[name].shape
                return np.ix_(self._indices(rows, row_count), self._indices(columns, column_count))
        raise _NotDataError

    def _indices(self, node: ast.expr, count: int) -> Any:
        self.values["_end"] = np.full((1, 1), float(count))
        if isinstance(node, ast.Slice) and not node.step:
            first = self._value(node.lower).item() if node.lower else 1
            last = self._value(node.upper).item() if node.upper else count
            numbers = np.arange(max(first, 0), min(last, count + 1) + 1)
        else:
            numbers = self._value(node).ravel()
        if len(numbers) > count or not np.isin(numbers, np.arange(1, count + 1)).all():
            raise _NotDataError
        return numbers.astype(np.int64) - 1


def _parsed(written: str) -> ast.expr:
    """Parse MATLAB's arithmetic. A list becomes a set, and parentheses become brackets."""
    if len(written) > _MAX_EXPRESSION_CHARACTERS or re.search(r"[@{\\]|//|\*\*", written):
        raise _NotDataError
    written = re.sub(r"\b[A-Za-z]\w*\.(?=[A-Za-z])", "", written)
    written = re.sub(r"\bend\b", "_end", written)
    written = re.sub(
        r"\[([^\]]*)\]", lambda row: f"{{{','.join(row[1].replace(',', ' ').split())}}}", written
    )
    written = re.sub(r"\.[*/^]|[\^()]", lambda found: _SPELLINGS[found[0]], written)
    return ast.parse(written.strip(), mode="eval").body
