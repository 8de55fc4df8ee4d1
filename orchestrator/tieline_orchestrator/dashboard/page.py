"""The HTML of the two pages: one template, with its files linked or inlined."""

import json
from base64 import b64encode
from collections.abc import Iterable
from hashlib import sha256
from html import escape
from importlib.resources import files
from string import Template

from tieline_orchestrator.dashboard.atlas import Json

_SHARED = ("text.js", "colours.js", "map-paint.js", "map.js", "tree.js", "panels.js", "charts.js", "page.js")
# Plotly is last, so that the verdict and the map do not wait for it.
_REPORT_SCRIPTS = (*_SHARED, "report.js", "plotly.min.js")
LIVE_SCRIPTS = (*_SHARED, "live.js", "plotly.min.js")


def asset(name: str) -> str:
    """One of our static files, or the Plotly bundle from its package."""
    folder = files("plotly") / "package_data" if name == "plotly.min.js" else files(__package__) / "static"
    return (folder / name).read_text(encoding="utf-8")


def compact_json(data: Json) -> str:
    """Strict JSON without spaces."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def _page(kind: str, title: str, allowed: str, scripts: Iterable[str]) -> str:
    """The browser itself refuses any script or address that `allowed` does not name."""
    return Template(asset("page.html")).substitute(
        kind=kind,
        title=escape(title),
        policy=f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; {allowed}",
        style=asset("style.css"),
        scripts="\n".join(scripts),
    )


def live_page(title: str) -> str:
    """The page that asks its server for the data."""
    scripts = (f'<script src="static/{name}"></script>' for name in LIVE_SCRIPTS)
    return _page("live", title, "script-src 'self'; connect-src 'self'", scripts)


def report_page(title: str, data: Json) -> str:
    """The page that holds all that it needs."""
    sources = [asset(name).replace("</script", r"<\/script") for name in _REPORT_SCRIPTS]
    digests = " ".join(f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'" for source in sources)
    text = compact_json(data).replace("<", r"\u003c")
    scripts = [f'<script type="application/json" id="data">{text}</script>']
    return _page("report", title, f"script-src {digests}", scripts + [f"<script>{code}</script>" for code in sources])
