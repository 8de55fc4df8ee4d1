"""Follow the tutorials, and take their pictures anew. It needs Chromium."""

import sys
import tempfile
from contextlib import ExitStack, chdir
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "tests"))

from docs.pages import whole_page  # noqa: E402
from docs.terminal import Terminal  # noqa: E402
from docs.tutorials import followed  # noqa: E402
from support.browser import Tab, chromium  # noqa: E402

if __name__ == "__main__":
    for name in sys.argv[1:] or [page.stem for page in (ROOT / "docs" / "tutorials").glob("*.md")]:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch), ExitStack() as stack:
            address = stack.enter_context(followed(Terminal(Path(scratch), stack), whole_page(f"{name}.md")))
            tab = Tab(stack.enter_context(chromium()), 1200, 760)
            page = tab.open(address or next(Path(scratch).rglob("report.html")).as_uri())
            page.screenshot(path=ROOT / "docs" / "images" / f"{name}.png")
