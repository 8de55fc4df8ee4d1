"""The statements of a case file: assignments, MATPOWER's column names, and `if`. Any other is refused."""

import numpy as np

from tieline.formats.grids.matpower.tokens import Token, Tokens
from tieline.formats.grids.matpower.values import Expressions, Matrix, Value, scalar


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's idx_ functions return, in the order in which they return it.
_COLUMN_NAMES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")


class Script:
    """The variables that a script leaves, and the names that its function returns."""

    def __init__(self, source: str, text: str) -> None:
        self._tokens = Tokens(source, text)
        self._expressions = Expressions(self._tokens)
        self.variables: dict[str, Value] = self._expressions.variables
        self.outputs: list[str] = []
        self._open_ifs: list[Token] = []
        self._skip_blanks()
        if self._tokens.accept("function"):
            self._header()
        with np.errstate(all="ignore"):
            while self._statement():
                if self._tokens.next.text not in (";", ",", "\n", ""):
                    raise self._tokens.refusal("the statement should end here")

    def _skip_blanks(self) -> None:
        while self._tokens.accept(";", ",", "\n"):
            pass

    def _header(self) -> None:
        tokens = self._tokens
        self.outputs = self._names() if tokens.accept("[") else [tokens.take().text]
        while tokens.next.text not in (";", "\n", ""):
            tokens.take()

    def _names(self) -> list[str]:
        tokens, names = self._tokens, []
        while not tokens.accept("]"):
            if tokens.next.kind != "name" and tokens.next.text != "~":
                raise tokens.refusal("a list of names should stand here")
            names.append(tokens.take().text)
            tokens.accept(",")
        return names

    def _statement(self) -> bool:
        """Apply the next statement, and say whether the script goes on."""
        self._skip_blanks()
        token = self._tokens.take()
        if token.kind == "stop" and self._open_ifs:
            raise self._tokens.error("this `if` has no `end`. Is the file cut short?", self._open_ifs[-1].start)
        if token.kind == "stop" or token.text in ("return", "function"):
            return False
        if token.text == "if":
            self._open_ifs.append(token)
            self._choose()
        elif token.text in ("else", "elseif") and self._open_ifs:
            self._skip_to(_ENDS)
            self._close(self._tokens.take())
        elif token.text in _ENDS:
            self._close(token)
        elif token.text == "define_constants":
            self.variables |= {name: scalar(at) for names in _COLUMN_NAMES.values() for name, at in names.items()}
        elif token.text == "[":
            self._column_names()
        else:
            self._assign(token)
        return True

    def _close(self, end: Token) -> None:
        if self._open_ifs:
            self._open_ifs.pop()
            return
        self._skip_blanks()
        if self._tokens.next.text not in ("", "function"):
            raise self._tokens.refusal("it closes nothing", end.start)
        self._tokens.move(len(self._tokens.script))

    def _choose(self) -> None:
        """Move into the branch of an `if` that holds, or to its `end`."""
        while True:
            condition = self._expressions.numbers(self._expressions.value())
            if condition.size and condition.all():
                return
            self._skip_to(("else", "elseif", *_ENDS))
            if not self._tokens.accept("elseif"):
                if not self._tokens.accept("else"):
                    self._close(self._tokens.take())
                return

    def _skip_to(self, words: tuple[str, ...]) -> None:
        tokens, blocks, brackets = self._tokens, 0, 0
        while blocks or brackets or tokens.next.text not in words:
            token = tokens.take()
            if token.kind == "stop":
                raise tokens.error("this `if` has no `end`. Is the file cut short?", self._open_ifs[-1].start)
            brackets += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
            blocks += 0 if brackets else (token.text in _BLOCKS) - (token.text in _ENDS)

    def _column_names(self) -> None:
        names = self._names()
        self._expressions.expect("=")
        function = self._tokens.take()
        numbers = _COLUMN_NAMES.get(function.text, {}).values()
        if len(names) > len(numbers):
            raise self._tokens.refusal("only MATPOWER's idx_ functions can give several values", function.start)
        if self._tokens.accept("("):
            self._expressions.expect(")")
        self.variables |= {name: scalar(number) for name, number in zip(names, numbers, strict=False)}

    def _assign(self, target: Token) -> None:
        tokens, expressions, name = self._tokens, self._expressions, target.text
        if target.kind == "name" and tokens.accept("="):
            if name in ("mpc", *self.outputs[:1]) and len(self.outputs) < 2:
                if not tokens.accept("struct") or any(known.startswith(f"{name}.") for known in self.variables):
                    raise tokens.refusal("the case has to be written out in this file", target.start)
                if tokens.accept("("):
                    expressions.expect(")")
            else:
                self.variables[name] = expressions.value()
            return
        table = self.variables.get(name)
        if not isinstance(table, Matrix) or not tokens.accept("("):
            raise tokens.refusal("it is not an assignment to a variable, or to cells of a table", target.start)
        rows, columns = expressions.selection(table.numbers.shape)
        expressions.expect("=")
        new, shape = expressions.numbers(expressions.value()), (rows.size, columns.size)
        if new.size != 1 and new.shape != shape and not (1 in shape and new.shape == shape[::-1]):
            raise tokens.refusal("its two sides differ in size", target.start)
        expressions.spend(table.numbers.size)
        changed = table.numbers.copy()
        changed[rows, columns] = new if new.size == 1 else new.reshape(shape)
        self.variables[name] = Matrix(changed, table.lines)
