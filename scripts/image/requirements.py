"""Print what the image needs from pyproject.toml: `run` for Tieline and its collector, `build` for making the wheel."""

import sys
import tomllib
from pathlib import Path

table = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
project = table["project"]
extras = project["optional-dependencies"]
needs = {
    "run": project["dependencies"] + [line for name in ("dashboard", "iec104", "mqtt") for line in extras[name]],
    "build": table["build-system"]["requires"],
}
print("\n".join(line for kind in sys.argv[1:] for line in needs[kind]))
