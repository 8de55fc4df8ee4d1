"""The HTML of the two pages: one template, with its files linked or inlined."""

import json
from base64 import b64encode
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from html import escape
from importlib.resources import files
from string import Template

from pydantic_core import PydanticSerializationError, to_json

from tieline_orchestrator.dashboard.atlas import Json

_SHARED = tuple(
    f"{name}.js"
    for name in ("text", "colours", "map-paint", "map-marks", "map", "tree", "panels", "tables", "charts", "page")
)
_PLOTLY = "plotly.min.js"
LIVE_SCRIPTS = ("live.js", _PLOTLY)


def _asset(name: str) -> str:
    """One of our static files, or the Plotly bundle from its package."""
    folder = files("plotly") / "package_data" if name == _PLOTLY else files(__package__) / "static"
    return (folder / name).read_text(encoding="utf-8")


def compact_json(data: Json) -> str:
    """Strict JSON without spaces."""
    with suppress(PydanticSerializationError):  # it writes numbers several times faster
        text = to_json(data).decode()
        if text.isascii() and not any(word in text for word in ("NaN", "Infinity")):
            return text
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def _page(kind: str, title: str, allowed: str, scripts: Iterable[str]) -> str:
    """The browser itself refuses any script or address that `allowed` does not name."""
    return Template(_asset("page.html")).substitute(
        kind=kind,
        title=escape(title),
        policy=f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; {allowed}",
        style=_asset("style.css"),
        scripts="\n".join(scripts),
    )


def page_script(name: str) -> str:
    """A page's own script after the shared ones, or Plotly."""
    return _asset(name) if name == _PLOTLY else "\n".join(map(_asset, (*_SHARED, name)))


def live_page(title: str) -> str:
    """The page that asks its server for the data."""
    scripts = [
        f'<script type="text/plain" id="plotly" data-src="static/{_PLOTLY}"></script>',
        '<script src="static/live.js"></script>',
    ]
    return _page("live", title, "script-src 'self'; connect-src 'self'", scripts)


def _embedded(name: str, data: Json) -> str:
    text = compact_json(data).replace("<", r"\u003c")
    return f'<script type="application/json" id="{name}">{text}</script>'


def report_page(title: str, data: Json) -> str:
    """The page that holds all that it needs."""
    ours, plotly = (page_script(name).replace("</script", r"<\/script") for name in ("report.js", _PLOTLY))
    digests = " ".join(f"'sha256-{b64encode(sha256(code.encode()).digest()).decode()}'" for code in (ours, plotly))
    scripts = [
        _embedded("data", {key: value for key, value in data.items() if key != "tables"}),
        _embedded("table-data", data["tables"]),
        f'<script type="text/plain" id="plotly">{plotly}</script>',
        f"<script>{ours}</script>",
    ]
    return _page("report", title, f"script-src {digests}", scripts)
