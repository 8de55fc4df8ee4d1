"""Quality flags beside readings: which say that a reading is bad, and which we cannot judge."""

import re
from collections import Counter
from dataclasses import replace

from tieline.errors import listed
from tieline.formats.problems import quoted, warn
from tieline.formats.tables.decimals import is_missing
from tieline.formats.tables.headers import FLAG_HEADINGS, plain
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.table import Table

_GOOD = {"good", "ok", "okay", "valid", "normal", "healthy", "pass", "passed", "g"}
# With OPC's statuses, PI's system states, and the marks of IEC 60870-5 for invalid, not topical and overflow.
_BAD = {
    *("bad", "invalid", "suspect", "suspicious", "questionable", "uncertain", "doubtful", "unreliable", "poor"),
    *("fail", "failed", "failure", "fault", "faulty", "error", "err", "nok", "ng", "b", "iv", "nt", "ov"),
    *("stale", "old", "frozen", "offline", "timeout", "lost", "missing", "overflow", "overrange", "rejected"),
    *("notok", "notgood", "notvalid", "nottopical", "notconnected", "outofrange", "outofservice", "olddata"),
    *("commfail", "commfailure", "nodata", "iotimeout", "badinput", "shutdown", "scanoff", "telemetryfailure"),
}
_NEGATIONS = {"no", "not", "non"}
_ANSWERS = dict.fromkeys(("true", "yes", "y", "t", "1"), True) | dict.fromkeys(("false", "no", "n", "f", "0"), False)
_NO_FLAG = {"", "nan", "na", "null", "none"}
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_UNJUDGED_KEPT = 100


def _key(flag: str) -> str:
    """A flag without its case, and without the decimals that a spreadsheet gives a code."""
    return re.sub(r"(?<=[0-9])[.,]0+$", "", " ".join(flag.casefold().split()))


def means_good(flag: str) -> bool | None:
    """Whether a flag such as `Good_LocalOverride`, `BadCommFailure` or `not valid` means good; None if unclear."""
    if plain(flag) in _BAD or plain(flag) in _GOOD:
        return plain(flag) in _GOOD
    words = [word.lower() for word in _WORDS.findall(flag)]
    verdicts = [
        (word in _GOOD) != (before in _NEGATIONS)
        for before, word in zip(["", *words], words, strict=False)
        if len(word) > 1 and (word in _GOOD or word in _BAD)
    ]
    if verdicts:
        return all(verdicts)
    return True if is_missing(flag) and plain(flag) in _NO_FLAG else None


class Quality:
    """The flags of one table, part by part."""

    def __init__(self, reading: Reading) -> None:
        self._good, self._bad = ({_key(flag) for flag in reading.flags(name)} for name in ("good", "bad"))
        self._left_out, self._unjudged = Counter[str](), dict[str, None]()

    @staticmethod
    def columns(table: Table, of: str = "") -> dict[str, bool | None]:
        """The columns that flag whole rows, or the tag `of`, each with whether `true` there means good."""
        names = {word + (f" of {of}" if of else ""): yes for word, yes in FLAG_HEADINGS.items()}
        return {name: yes for name, yes in names.items() if name in table.columns}

    def screened(self, table: Table, name: str) -> Table:
        """The table, with the cells of column `name` emptied where a flag says that they are bad."""
        cells = table.columns[name]
        for column, yes in (self.columns(table) | self.columns(table, name)).items():
            flags = table.texts(column)
            if bad := {flag for flag in dict.fromkeys(flags) if not self._is_used(flag, yes)}:
                self._left_out.update(flag for flag, cell in zip(flags, cells, strict=True) if cell and flag in bad)
                cells = ["" if flag in bad else cell for flag, cell in zip(flags, cells, strict=True)]
        return table if cells is table.columns[name] else replace(table, columns=table.columns | {name: cells})

    def _is_used(self, flag: str, yes: bool | None) -> bool:
        key = _key(flag)
        if key in self._good or key in self._bad:
            return key in self._good
        if yes is not None and key in _ANSWERS:
            return _ANSWERS[key] == yes
        if (verdict := means_good(flag)) is not None:
            return verdict
        # Whoever lists only the good flags, or only the bad ones, means that the others are not.
        if bool(self._good) != bool(self._bad):
            return not self._good
        if len(self._unjudged) < _UNJUDGED_KEPT:
            self._unjudged[flag] = None
        return True

    def warn(self, source: str) -> None:
        """Say what was left out, and what was used without being understood."""
        if count := self._left_out.total():
            flags = listed([f"{quoted(flag)} ({times:,})" for flag, times in self._left_out.most_common()])
            warn(f"{source}: {count:,} reading{'s' * (count > 1)} left out for the quality flag {flags}.")
        if self._unjudged:
            warn(
                f"{source}: the quality flag {listed(list(map(quoted, self._unjudged)))} is not known as good or bad, "
                "and its readings are used. Say which with --read good=FLAG,FLAG or --read bad=FLAG,FLAG."
            )
