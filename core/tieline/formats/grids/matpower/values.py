"""MATLAB's expressions, as far as case files use them: arithmetic on tables, and their rows and columns."""

import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.formats import limits
from tieline.formats.grids.matpower.tokens import Token, Tokens

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "deg2rad", "rad2deg")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[str, tuple[int, Callable[[Floats, Floats], Floats]]] = {
    "+": (1, np.add),
    "-": (1, np.subtract),
    **dict.fromkeys(("*", ".*"), (2, np.multiply)),
    **dict.fromkeys(("/", "./"), (2, np.divide)),
    **dict.fromkeys(("^", ".^"), (3, np.power)),
}
_PLAIN_ROW = re.compile(r"[;\s]*+([-+0-9.eE \t,InfNa]++)(?=[;\n\]])")
_TEXT_ROWS = re.compile(r"(?:[;\s]*+'[^'\n]*+'[ \t]*+(?=[;\n}]))++")


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numbers, with the line on which each row stands if they were written out."""

    numbers: Floats
    lines: list[int] | None = None


Value = Matrix | str | list[str]


def scalar(number: float) -> Matrix:
    """A matrix of one number."""
    return Matrix(np.full((1, 1), float(number)))


class Expressions:
    """Evaluates what stands next in a script. A struct's fields are variables with a dot in their name."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self.variables: dict[str, Value] = {}
        self._depth = self._spent = 0
        self._extents: list[int] = []

    def value(self, *, in_row: bool = False, above: int = 0) -> Value:
        """An expression whose operators bind tighter than `above`. In a row, a space can end it."""
        tokens = self._tokens
        self._depth += 1
        if self._depth > limits.EXPRESSION_DEPTH:
            raise tokens.error(f"an expression is nested deeper than the limit of {limits.EXPRESSION_DEPTH}.")
        if tokens.next.text in ("+", "-"):
            sign = -1 if tokens.take().text == "-" else 1
            left: Value = self._made(sign * self.numbers(self.value(in_row=in_row, above=max(above, 2))))
        else:
            left = self._operand(in_row)
        while (token := tokens.next).text in _OPERATORS and _OPERATORS[token.text][0] > above:
            if in_row and token.spaced and token.text in "+-" and not tokens.script[token.end].isspace():
                break
            right = self.value(in_row=in_row, above=_OPERATORS[tokens.take().text][0])
            left = self._combined(token, self.numbers(left), self.numbers(right))
        self._depth -= 1
        return left

    def numbers(self, value: Value) -> Floats:
        """The numbers of a value that must not be text."""
        if not isinstance(value, Matrix):
            raise self._tokens.refusal("text stands where a number is needed")
        return value.numbers

    def selection(self, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """The positions that `rows, columns)` picks from a table, for indexing it."""
        rows = self._positions(shape[0])
        self.expect(",")
        columns = self._positions(shape[1])
        self.expect(")")
        self.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def expect(self, text: str) -> None:
        """Take a sign that has to come next."""
        if not self._tokens.accept(text):
            raise self._tokens.refusal(f"`{text}` should come next")

    def spend(self, count: float) -> None:
        """Count numbers before they are made, so that a short script cannot fill the memory."""
        if not self._spent + count <= limits.CASE_NUMBERS:
            raise self._tokens.error(f"the case computes more than the limit of {limits.CASE_NUMBERS:,} numbers.")
        self._spent += int(count)

    def _made(self, numbers: Array) -> Matrix:
        self.spend(numbers.size)
        return Matrix(numbers)

    def _combined(self, operator: Token, left: Floats, right: Floats) -> Matrix:
        single = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
        if not single.get(operator.text, 1 in (left.size, right.size) or left.shape == right.shape):
            raise self._tokens.refusal("only arithmetic cell by cell, on tables of one size, is read", operator.start)
        return self._made(_OPERATORS[operator.text][1](left, right))

    def _operand(self, in_row: bool) -> Value:
        tokens = self._tokens
        token = tokens.take()
        value: Value
        if token.kind == "number":
            value = scalar(float(token.text.lower().replace("d", "e")))
        elif token.kind == "text":
            value = token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        elif token.kind == "name":
            value = self._named(token, not (in_row and tokens.next.spaced) and tokens.accept("("))
        elif token.text == "(":
            value = self.value()
            self.expect(")")
        elif token.text == "[":
            value = self._plain_table(token) or self._table(token)
        elif token.text == "{":
            value = self._cells(token)
        else:
            raise tokens.refusal("a value is missing", token.start)
        if not tokens.next.spaced and tokens.accept("'", ".'"):
            return self._made(self.numbers(value).T) if isinstance(value, Matrix) else value
        return value

    def _named(self, token: Token, called: bool) -> Value:
        name = token.text
        if name in self.variables:
            if not called:
                return self.variables[name]
            table = self.numbers(self.variables[name])
            return Matrix(table[self.selection(table.shape)])
        if name in _FUNCTIONS and called:
            argument = self.numbers(self.value())
            self.expect(")")
            return self._made(_FUNCTIONS[name](argument))
        if name in _CONSTANTS and not called:
            return scalar(_CONSTANTS[name])
        if name == "end" and self._extents and not called:
            return scalar(self._extents[-1])
        raise self._tokens.refusal(f"{name[:40]} is not a number, a variable or a known function", token.start)

    def _positions(self, extent: int) -> Ints:
        if self._tokens.accept(":"):
            return np.arange(extent)
        self._extents.append(extent)
        chosen = self.numbers(self.value()).ravel(order="F")
        last = self.numbers(self.value()).ravel() if self._tokens.accept(":") else None
        self._extents.pop()
        bounds = chosen if last is None else np.append(chosen, last)
        if not np.all((bounds >= 1) & (bounds <= extent) & (bounds % 1 == 0)):
            raise self._tokens.refusal(f"a row or column is not a whole number from 1 to {extent}")
        if last is not None and not len(chosen) == len(last) == 1:
            raise self._tokens.refusal("a range runs between two numbers")
        return (chosen if last is None else np.arange(chosen[0], last[0] + 1)).astype(np.int64) - 1

    def _plain_table(self, opening: Token) -> Matrix | None:
        """A long table with one row of bare numbers on each line, which NumPy reads several times faster."""
        tokens = self._tokens
        end = tokens.script.find("]", opening.end)
        if end - opening.end < 10_000 or tokens.script.find("[", opening.end, end) >= 0:
            return None
        rows = [row.rstrip("; \t") for row in tokens.script[opening.end : end].split("\n")]
        lines = [line for line, row in enumerate(rows, tokens.line(opening.end)) if row]
        try:
            numbers = np.loadtxt(rows, comments=None, ndmin=2) if lines else None
        except ValueError:
            return None
        if numbers is None or len(numbers) != len(lines):
            return None
        self.spend(numbers.size)
        tokens.move(end + 1)
        return Matrix(numbers, lines)

    def _table(self, opening: Token) -> Matrix:
        tokens, position, width = self._tokens, opening.end, 0
        cells, lines = array("d"), list[int]()
        while True:
            row, start, position = self._row(opening, position)
            if not row:
                break
            if lines and len(row) != width:
                raise tokens.error(f"{len(row)} columns, but the table's first row has {width}.", start)
            width = len(row)
            cells.fromlist(row)
            lines.append(tokens.line(start))
        self.expect("]")
        self.spend(len(cells))
        return Matrix(np.array(cells).reshape(len(lines), width), lines)

    def _row(self, opening: Token, position: int) -> tuple[list[float], int, int]:
        """The next row of a table, where it starts and where it ends. It is empty at the table's end."""
        tokens = self._tokens
        if plain := _PLAIN_ROW.match(tokens.script, position):
            try:
                if row := list(map(float, plain[1].replace(",", " ").split())):
                    return row, plain.start(1), plain.end()
            except ValueError:
                pass  # It holds arithmetic.
        tokens.move(position)
        while tokens.accept(";", "\n", ","):
            pass
        row, start = [], tokens.next.start
        while tokens.next.text not in (";", "\n", "]"):
            if tokens.next.kind == "stop":
                raise tokens.error("this table is never closed with `]`. Is the file cut short?", opening.start)
            numbers = self.numbers(self.value(in_row=True))
            if len(numbers) > 1:
                raise tokens.refusal("tables cannot be joined")
            self.spend(8 * numbers.size)
            row += numbers.ravel().tolist()
            self._end_cell("]")
        return row, start, tokens.next.start

    def _cells(self, opening: Token) -> list[str]:
        """A cell array as a flat list, in which whatever is not text is empty."""
        tokens, position, texts = self._tokens, opening.end, list[str]()
        if plain := _TEXT_ROWS.match(tokens.script, position):
            texts, position = plain[0].split("'")[1::2], plain.end()
        tokens.move(position)
        while not tokens.accept("}"):
            if tokens.next.kind == "stop":
                raise tokens.error("this list is never closed with `}`. Is the file cut short?", opening.start)
            if not tokens.accept(";", "\n"):
                value = self.value(in_row=True)
                texts.append(value if isinstance(value, str) else "")
                self._end_cell("}")
        return texts

    def _end_cell(self, closing: str) -> None:
        tokens = self._tokens
        if not (tokens.accept(",") or tokens.next.spaced or tokens.next.text in (";", "\n", closing)):
            raise tokens.refusal("a cell is not a number")
