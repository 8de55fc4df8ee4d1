"""What a table's columns are called, in our words and in those that people use."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

# Spellings are compared without case, spaces or punctuation.
_SYNONYMS = {
    "type": "measurementtype meastype metertype kind quantity",
    "bus": "busid busi busno busnr busnum busnumber buslabel node nodeid frombus from fbus busname",
    "branch": "branchid branchno branchnr branchnum branchnumber branchrow branchname line lineid linename",
    "to_bus": "to tbus busto tonode farbus remotebus",
    "circuit": "ckt circuitid circuitno cktid",
    "value": "val reading measuredvalue measurementvalue measured measurement z",
    "std": "sigma stddev stdev sd standarddeviation stddeviation \N{GREEK SMALL LETTER SIGMA}",
    "unit": "units uom engunits",
    "id": "measurementid measid meterid meter name",
    "tag": "tagname point pointname",
    "device": "deviceid devicename pmu pmuid",
    "time": "timestamp datetime timeutc timestamputc datetimeutc utc localtime epoch unixtime times ts t",
    "area": "areaid areano areanum areanumber areaname controlarea zone region",
    "border": "bordername borderid",
    "neighbour": "neighbor neighbourname neighborname neighbours neighbors",
    "side": "end",
    "date": "",
    "scale": "multiplier",
    "element": "",
    "element_type": "",
    "phase": "phases phasecode phaseid ph",
    "coupled": "",
}
# The columns of quality flags, each with whether `true` or 1 in it means good. Under most headings that is unknown.
_FLAG_WORDS = {
    None: "quality qual qualities qlty qualityflag qualityflags qualitycode qualitystatus qflag qcode qc qcflag "
    "dataquality valuequality opcquality flag flags validity status statuscode statusflag",
    True: "good isgood valid isvalid ok isok",
    False: "bad isbad invalid isinvalid suspect issuspect questionable isquestionable",
}
FLAG_HEADINGS = {f"flag {word}": yes for yes, words in _FLAG_WORDS.items() for word in words.split()}
_TAG_AND_WORD = re.compile(r"(.+?)[\s._:/(\[-]+([A-Za-z]+)[)\]]?")
_SPELLINGS = {ours: [ours.replace("_", ""), *others.split()] for ours, others in _SYNONYMS.items()}
_BRACKET = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)


def plain(text: str) -> str:
    """A keyword without its case, width, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


@lru_cache(4096)
def _parts(cell: str) -> tuple[str, str]:
    """A heading in lower case with underscores, and what it had in brackets."""
    cell = unicodedata.normalize("NFKC", cell[:200]).strip(" \t\r\n\0#%'\"\ufeff")
    match = _BRACKET.fullmatch(cell)
    name, bracket = match.groups() if match else (cell, "")
    return "_".join(re.findall(r"[^\W_]+", name.casefold())), bracket.strip()


def tag_key(tag: str) -> str:
    """The name of the column that holds a historian's tag."""
    return "tag " + unicodedata.normalize("NFKC", tag).strip().casefold()


@dataclass(frozen=True)
class Header:
    """Where each column stands, under its own name and under ours."""

    cells: Sequence[str]
    positions: dict[str, int]
    brackets: dict[str, str]  # such as the unit in `value (kW)`
    repeated: frozenset[str]

    def unread(self, read: Collection[str]) -> list[int]:
        """The positions of the named columns other than these."""
        used = {self.positions.get(name) for name in read}
        return [position for position, cell in enumerate(self.cells) if cell.strip() and position not in used]


@dataclass(frozen=True)
class Wanted:
    """The columns that make a row the header. Of each group, one is enough."""

    groups: Sequence[Sequence[str]]
    tags: Collection[str] = field(default_factory=frozenset)  # as `tag_key` spells them
    flagged: bool = False  # whether it has readings, and so may have quality flags

    def header(self, cells: Sequence[str]) -> Header:
        """A row, read as the header."""
        asked = {name for group in self.groups for name in group}
        found: dict[str, list[int]] = {}
        spelled: dict[str, list[int]] = {}
        flags = self._flags(cells) if self.flagged else {}
        for position, cell in enumerate(cells):
            name = key if (key := tag_key(cell)) in self.tags else flags.get(position) or _parts(cell)[0]
            found.setdefault(name, []).append(position)
            if name not in asked:
                spelled.setdefault(name.replace("_", ""), []).append(position)
        for name in (*_SPELLINGS, *sorted(asked - _SPELLINGS.keys())):
            if name not in found:
                spellings = _SPELLINGS.get(name, [name.replace("_", "")])
                found[name] = next((spelled[word] for word in spellings if word in spelled), [])
        positions = {name: places[0] for name, places in found.items() if name and places}
        brackets = {name: _parts(cells[position])[1] for name, position in positions.items() if name not in self.tags}
        return Header(cells, positions, brackets, frozenset(name for name in positions if len(found[name]) > 1))

    def _flags(self, cells: Sequence[str]) -> dict[int, str]:
        """The names of the columns of flags. One that belongs to a tag is `flag WORD of TAG`."""
        general, own = {}, {}
        for position, cell in enumerate(cells):
            if not cell or tag_key(cell) in self.tags:
                continue
            # pandas numbers the headings that repeat.
            if (name := f"flag {plain(cell[:200]).rstrip('0123456789')}") in FLAG_HEADINGS:
                general[position] = name
            elif self.tags and (match := _TAG_AND_WORD.fullmatch(cell[:200].strip())):
                name, tag = f"flag {'quality' if match[2] in 'qQ' else match[2].lower()}", tag_key(match[1])
                if name in FLAG_HEADINGS and tag in self.tags:
                    own[position] = f"{name} of {tag}"
        # Where a heading repeats, each column is about the tag before it.
        times, tag = Counter(general.values()), ""
        for position, cell in enumerate(cells if self.tags and general else ()):
            if position not in general:
                tag = tag if position in own else tag_key(cell)
            elif times[general[position]] > 1:
                general[position] += f" of {tag}"
        return general | own

    def missing(self, header: Header) -> list[str]:
        """The first name of each group that a header lacks."""
        return [group[0] for group in self.groups if not any(name in header.positions for name in group)]

    def score(self, cells: Sequence[str]) -> tuple[int, int]:
        """How well a row would do as the header: first by the columns that it must have, then by those that it may."""
        header = self.header(cells)
        known = sum(name in _SPELLINGS or name in self.tags for name in header.positions)
        return -len(self.missing(header)), known
