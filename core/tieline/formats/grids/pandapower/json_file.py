"""pandapower's JSON files. They can name any Python object, so only their plain tables are handed to pandapower."""

import json
import warnings
from typing import Any

from tieline.errors import InputError
from tieline.formats.extras import optional
from tieline.formats.files import PathLike, read_bytes

_OBJECT_TABLES = ("controller", "characteristic", "group", "output_writer")


def is_net(source: object) -> bool:
    """Whether this is a pandapower network, told without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def load_net(path: PathLike) -> Any:
    """The network in a file that `pandapower.to_json` wrote."""
    content = read_bytes(path)
    try:
        stored = json.loads(content)
        if isinstance(stored, dict) and "_class" not in stored and isinstance(stored.get("bus"), dict):
            if "_class" not in stored["bus"]:
                return _from_version_1(path, stored)
            stored = {"_class": "pandapowerNet", "_object": stored}  # as version 1.6.0 wrote it
        if not isinstance(stored, dict) or stored.get("_class") != "pandapowerNet":
            raise InputError(f"{path}: this JSON file is not a network saved by pandapower.to_json.")
        pandapower = optional("pandapower", "pandapower", f"Reading {path}")
        entries = json.loads(stored["_object"]) if isinstance(stored["_object"], str) else stored["_object"]
        plain = {name: kept for name, entry in entries.items() if (kept := _plain(name, entry)) is not None}
        text = json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": plain})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pandapower.from_json_string(text, convert=True)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Is it cut short?") from None
    except Exception as error:  # pandas and pandapower raise many kinds for a damaged table.
        raise InputError(f"{path}: pandapower cannot read this network ({type(error).__name__}: {error}).") from None


def _from_version_1(path: PathLike, stored: dict[str, Any]) -> Any:
    """A network as pandapower wrote it before version 2: bare tables, in kW and with other column names."""
    pandapower = optional("pandapower", "pandapower", f"Reading {path}")
    from pandapower.file_io import from_json_dict

    skipped = (*_OBJECT_TABLES, "geodata", "cost", "std_types")
    plain = {name: entry for name, entry in stored.items() if not name.endswith(skipped)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = from_json_dict(plain)
            for name in {"gen", "sgen"} - plain.keys():  # empty tables were left out, but the conversion needs these
                net[name] = net[name].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
            net["format_version"] = net.version
            pandapower.convert_format(net)
    except Exception as error:
        raise InputError(
            f"{path}: this network was saved by pandapower 1, and is too old for the installed pandapower to convert "
            f"({type(error).__name__}: {error}). Load it in pandapower 2 and save it again."
        ) from None
    return net


def _plain(name: str, entry: Any) -> Any:
    """A number, text or table of them. Anything else is None."""
    if not isinstance(entry, dict):
        return None if isinstance(entry, list) else entry
    if name == "user_pf_options":
        return {key: _plain(key, value) for key, value in entry.items() if not key.startswith("_")}
    if entry.get("_module") == "numpy":
        return json.loads(str(entry["_object"]).lower()) if str(entry["_class"]).startswith(("int", "float")) else None
    if entry.get("_class") != "DataFrame" or name in _OBJECT_TABLES or entry.get("is_multiindex"):
        return None
    table, orient = json.loads(entry["_object"]), entry.get("orient", "columns")

    def cell(column: str, value: Any) -> Any:
        return None if isinstance(value, dict | list) or column == "geo" else value

    if orient == "split":
        columns, index = list(map(str, table["columns"])), table["index"]
        data = [[cell(*pair) for pair in zip(columns, row, strict=True)] for row in table["data"]]
        table = {"columns": columns, "index": [cell("", label) for label in index], "data": data}
    else:
        table = {column: {row: cell(column, value) for row, value in cells.items()} for column, cells in table.items()}
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps(table),
        "orient": "split" if orient == "split" else "columns",
        "dtype": {str(column): str(kind) for column, kind in entry.get("dtype", {}).items()},
    }


def measurement_frame(net: Any, source: str) -> Any:
    """A network's measurement table. A row's id is its name, or else its index."""
    table = net.measurement
    if table.empty:
        raise InputError(f"{source}: net.measurement is empty. Add readings with pandapower.create_measurement.")
    names = [name if isinstance(name, str) and name else str(index) for index, name in table["name"].items()]
    table = table[["measurement_type", "element_type", "element", "side", "value", "std_dev"]].assign(id=names)
    table.attrs["source"] = f"{source}, net.measurement"
    return table.rename_axis(None)


def with_unread_parts(saved: str, path: PathLike) -> str:
    """A network's JSON with what `load_net` left out of the file at `path`, such as controllers and coordinates."""
    new, old = json.loads(saved), json.loads(read_bytes(path)).get("_object")
    entries = new["_object"]
    for name, entry in old.items() if isinstance(old, dict) else ():
        if _plain(name, entry) is None:
            entries[name] = entry
        elif isinstance(entry, dict) and entry.get("orient") == "split" and name in entries:
            ours, theirs = json.loads(entries[name]["_object"]), json.loads(entry["_object"])
            if "geo" in ours["columns"] and "geo" in theirs["columns"]:
                for row, given in zip(ours["data"], theirs["data"], strict=False):
                    row[ours["columns"].index("geo")] = given[theirs["columns"].index("geo")]
                entries[name]["_object"] = json.dumps(ours)
    return json.dumps(new, indent=2)
