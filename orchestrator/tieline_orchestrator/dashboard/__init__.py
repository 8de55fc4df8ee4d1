"""The two pages, `tieline watch` and `tieline report`, and the views that they share."""

from importlib.util import find_spec

from tieline.errors import InputError, listed


def require_extra() -> None:
    """Say what to install, if the libraries behind the pages are missing."""
    if missing := [name for name in ("contourpy", "plotly", "starlette", "uvicorn") if find_spec(name) is None]:
        raise InputError(f'The pages need {listed(missing)}. Install with: pip install "tieline[dashboard]"')
