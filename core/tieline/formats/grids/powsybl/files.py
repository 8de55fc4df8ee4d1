"""PSS/E RAW, CGMES, UCTE and XIIDM files, which PowSyBl reads."""

import contextlib
import io
import logging
import re
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tieline.arrays import Ints, objects
from tieline.errors import InputError, listed
from tieline.formats.encodings import as_western, marked_encoding
from tieline.formats.extras import optional
from tieline.formats.files import PathLike, check_size, read_bytes
from tieline.formats.grids.conversion import IDLE, Network, assemble, at_nominal_voltage
from tieline.formats.grids.powsybl.cgmes_nodes import CgmesNodes, node_names
from tieline.formats.grids.powsybl.network import Conversion
from tieline.formats.grids.powsybl.positions import at_positions
from tieline.formats.grids.powsybl.psse_records import RawFile, circuit
from tieline.formats.grids.powsybl.psse_stations import with_substations
from tieline.formats.grids.powsybl.stations import Detail
from tieline.formats.grids.ratings import add_powsybl_limits, add_raw_limits
from tieline.grid.model import BusType, Grid

_SKIPPED = re.compile(r"ignor|invalid|not (?:supported|imported|converted|found)", re.IGNORECASE)
# PowSyBl does convert a branch's G, and a model may well bring its own boundary set. No controller runs here.
_HARMLESS = re.compile(
    r"^Branch G not supported|^Location of boundaries|Gl and Bl = 0|Regulating control|regulation mode"
)


class _Complaints(logging.Handler):
    """What PowSyBl says that it left out."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if _SKIPPED.search(text := " ".join(record.getMessage().split())[:200]) and not _HARMLESS.search(text):
            self.texts[text] = None


@contextlib.contextmanager
def powsybl(source: str) -> Iterator[tuple[Any, _Complaints]]:
    """The library, with its errors turned into ours."""
    # Its import mentions extras of its own, which we do not use.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        library = optional("pypowsybl", "powsybl", f"Reading {source}")
    logger, complaints = logging.getLogger("powsybl"), _Complaints()
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addHandler(complaints)
    try:
        with np.errstate(all="ignore"):
            yield library, complaints
    except library.PyPowsyblError as error:
        details = "".join(f" {text}" for text in list(complaints.texts)[:5])
        if "BaseVoltage" in str(error):
            details = " Add the boundary set's files to those of the model."
        raise InputError(f"{source}: PowSyBl cannot read it ({str(error).rstrip('.')}).{details}") from None
    finally:
        logger.removeHandler(complaints)
        logger.setLevel(level)


def grid_from_network(network: Any, positions: str | None = None) -> Grid:
    """Convert a pypowsybl network, which is left as it is."""
    per_unit, network.per_unit = network.per_unit, False
    try:
        with at_positions(network, positions) as notes:
            conversion = Conversion(network, "The PowSyBl network")
            converted = conversion.network()
            detail = Detail(conversion, converted)
        converted.notes += notes
        add_powsybl_limits(converted, network)
        return assemble(converted, detail)
    finally:
        network.per_unit = per_unit


def _loaded(source: str, path: Path, base_mva: float = 100, positions: str | None = None) -> tuple[Network, Detail]:
    with powsybl(source) as (library, complaints):
        loaded = library.network.load(str(path.absolute()))  # PowSyBl keeps the folder in which it was first used
        with at_positions(loaded, positions) as notes:
            conversion = Conversion(loaded, source, base_mva)
            network = conversion.network()
            terminals = conversion.cgmes_terminals() if zipfile.is_zipfile(path) else {}
            nodes = CgmesNodes(source, path) if terminals else None
            detail = Detail(conversion, network, nodes)
        network.notes += notes
        add_powsybl_limits(network, loaded)
        if path.suffix.lower() not in (".raw", ".uct", ".ucte"):
            network.power_flow_notes += at_nominal_voltage(_voltage_dependent_loads(loaded))
        if nodes:
            for names in node_names(nodes, terminals):
                taken = {name.strip() for name, _ in network.bus_names}
                network.bus_names += [(name, bus) for name, bus in names if name.strip() not in taken]
        if loaded.source_format == "UCTE":
            # An element's name ends with its order code.
            own = {at: name for name, at in network.branch_names if re.fullmatch(r".{8} .{8} .", name)}
            network.circuits = [own.get(at, "1")[-1] for at in range(len(network.branches))]
    if complaints.texts:
        network.notes.append(f"PowSyBl reports: {listed(list(complaints.texts), 5)}")
    return network, detail


def _voltage_dependent_loads(network: Any) -> list[str]:
    """pypowsybl has no table of the loads' models, so they are looked up in its XML."""
    parameters = {"iidm.export.xml.included.extensions": "slackTerminal", "iidm.export.xml.indent": "false"}
    names = []
    for _, element in ElementTree.iterparse(io.StringIO(network.save_to_string("XIIDM", parameters))):
        if element.tag.endswith("}load"):
            terms = [model.get(name, "0") for model in element for name in ("np", "nq", "c1p", "c2p", "c1q", "c2q")]
            names += [element.get("name") or element.get("id", "")] * any(map(float, terms))
        if element.get("id"):
            element.clear()
    return names


def read_exchange_file(path: PathLike, positions: str | None = None) -> Grid:
    """Read a UCTE or XIIDM file, or CGMES as a zip file or a folder."""
    with as_one_file(path) as file:
        return assemble(*_loaded(str(path), file, positions=positions))


@contextlib.contextmanager
def as_one_file(path: PathLike) -> Iterator[Path]:
    """The file itself after some checks, or a zip file of a folder."""
    given = Path(path)
    if given.is_dir():
        if not (files := sorted(file for file in given.iterdir() if file.suffix.lower() == ".xml")):
            raise InputError(f"{path}: a folder is read as CGMES, but this one has no .xml files.")
        check_size(path, sum(file.stat().st_size for file in files))
        with tempfile.TemporaryDirectory() as folder:
            with zipfile.ZipFile(packed := Path(folder, "grid.zip"), "w", strict_timestamps=False) as archive:
                for file in files:
                    archive.write(file, file.name)
            yield packed
        return
    content = read_bytes(path)
    if given.suffix.lower() == ".zip":
        try:
            check_size(path, sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise InputError(f"{path}: not a readable zip file ({error}).") from None
    elif b"rdf:RDF" in content[:2000]:
        raise InputError(f"{path}: a CGMES model is several files. Give their folder, or a zip file of them.")
    yield given


def read_raw(path: PathLike) -> Grid:
    """Read a PSS/E RAW file. Buses keep their numbers, and branches their circuits."""
    return grid_of_raw(RawFile(str(path), raw_text(path)))


def raw_text(path: PathLike) -> str:
    """A RAW file's text, whatever its encoding."""
    content = read_bytes(path)
    encoding = marked_encoding(content)
    return as_western(content.decode(encoding or "utf-8", "replace" if encoding else "surrogateescape"))


def grid_of_raw(raw: RawFile) -> Grid:
    """Convert the records."""
    text, (injecting, notes) = raw.revision_33(), raw.left_out()
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "grid.raw")).write_text(text, encoding="ascii")
        network = _loaded(raw.source, copy, raw.base_mva)[0]
    buses, count = network.buses, len(raw.buses)
    numbers = [int(label.removeprefix("B")) for label in buses.labels[:count].tolist()]
    records = [raw.buses[number] for number in numbers]
    buses.labels[:count] = objects(numbers)
    buses.base_kv[:count] = [record.number(2) for record in records]
    areas = [str(raw.area(record)) for record in records]
    buses.areas[:] = objects(areas + [areas[host] for host in network.inner.values()])
    buses.types[:count] = [min(max(record.whole(3, 1), 1), BusType.ISOLATED) for record in records]
    at = np.flatnonzero(np.isin(numbers, injecting) & (buses.load[:count] == 0))
    buses.load[at] = IDLE
    network.bus_names = [(record.text(1), bus) for bus, record in enumerate(records)]
    network.notes += notes
    network.power_flow_notes += raw.power_flow_notes()
    row_of = {number: row for row, number in enumerate(raw.buses)}
    bus_order = np.argsort([row_of[number] for number in numbers] + list(range(count, len(buses))))
    network = _reordered(network, bus_order, _named_branches(network, raw))
    add_raw_limits(network, raw)
    return with_substations(network, raw, injecting)


def _named_branches(network: Network, raw: RawFile) -> Ints:
    """Give the branches the file's names and circuits, and return their positions in the file's order."""
    found = defaultdict(list)
    for key, at in network.branch_names:
        found[key.replace(" ", "")].append(at)
    order, circuits, network.branch_names = list[int](), [], []
    for section in ("branch", "switching device", "transformer"):
        for head, *lines in raw.sections[section]:
            ends, own = [str(head.whole(at)) for at in range(max(2, len(lines) - 1))], circuit(head, 3 if lines else 2)
            key = "-".join(["T" if lines else "L", *ends, own])
            if not (rows := found.pop(key, [])):
                raise InputError(f"{head.place}: PowSyBl left this {section} out. Is it listed twice, or a loop?")
            name = head.text({"transformer": 10, "branch": 6}.get(section, 20)) if lines or raw.revision > 33 else ""
            network.branch_names += [(text, len(order) + at) for text in (key, name) if text for at in range(len(rows))]
            order += rows
            circuits += [own] * len(rows)
    network.circuits = circuits
    return np.array(order, np.int64)


def _reordered(network: Network, buses: Ints, branches: Ints) -> Network:
    place, chosen = np.argsort(buses), network.branches.take(branches)
    numbers = np.arange(1, len(chosen) + 1)
    return replace(
        network,
        buses=network.buses.take(buses),
        branches=replace(chosen, numbers=numbers, from_bus=place[chosen.from_bus], to_bus=place[chosen.to_bus]),
        connected=network.connected[branches],
        inner={bus: int(place[host]) for bus, host in network.inner.items()},
        bus_names=[(name, int(place[bus])) for name, bus in network.bus_names],
    )
