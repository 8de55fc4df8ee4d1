"""Saving a solved network as CGMES."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tieline.formats.files import PathLike
from tieline.formats.grids.powsybl.files import as_one_file

_PROFILES = {
    "EQ": rb"(?:Core)?Equipment(?!Boundary)",
    "TP": rb"Topology(?!Boundary)",
    "SSH": rb"SteadyStateHypothesis",
    "SV": rb"StateVariables",
}
_HEADER_BYTES = 8192


def save_cgmes(network: Any, original: PathLike | None, profiles: Sequence[str], path: Path) -> None:
    """A zip file with new files of these profiles beside the original's others, or the SV file alone."""
    # PowSyBl exports this setpoint with a generator's sign, where CGMES and its own import have a load's.
    if len(converters := network.get_vsc_converter_stations().dropna(subset="target_q")):
        network.update_vsc_converter_stations(id=converters.index, target_q=-converters.target_q)
    parameters = {"iidm.export.cgmes.base-name": path.stem, "iidm.export.cgmes.export-flows-for-switches": "false"}
    parameters["iidm.export.cgmes.profiles"] = ",".join(profiles)
    with zipfile.ZipFile(io.BytesIO(network.save_to_binary_buffer("CGMES", parameters).getvalue())) as exported:
        files = {name: exported.read(name) for name in exported.namelist()}
    if path.suffix.lower() != ".zip":
        path.write_bytes(next(content for name, content in files.items() if name.endswith("_SV.xml")))
        return
    if original:
        with as_one_file(original) as file, zipfile.ZipFile(file) as given:
            contents = {name: given.read(name) for name in given.namelist()}
        replaced = re.compile(rb"Model\.profile>[^<]*/(?:" + b"|".join(_PROFILES[name] for name in profiles) + b")")
        files |= {name: content for name, content in contents.items() if not replaced.search(content[:_HEADER_BYTES])}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
