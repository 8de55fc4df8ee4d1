"""Each tutorial is followed from top to bottom, and prints what its page shows."""

import pytest

from docs.pages import shown, whole_page
from docs.printed import is_as_printed
from docs.tutorials import followed


@shown(page=whole_page("first-estimate.md"))
def test_a_first_estimate(terminal, page):
    with followed(terminal, page):
        assert "9 of 9 buses" in (terminal.folder / "results" / "report.html").read_text("utf-8")


@shown(page=whole_page("three-operators.md"))
def test_three_operators(terminal, page):
    with followed(terminal, page):
        assert (terminal.folder / "results" / "1" / "report.html").exists()


@shown(page=whole_page("wrong-breaker.md"))
def test_a_wrong_breaker(terminal, page):
    with followed(terminal, page):
        assert "branch 4 from bus 2 to 4 is open" in (terminal.folder / "results" / "report.html").read_text("utf-8")


@pytest.mark.faults
@shown(page=whole_page("live-feed.md"))
def test_a_live_feed(terminal, page):
    with followed(terminal, page):
        assert "overload" in {row["kind"] for row in terminal.rows("results/violations.csv")}


@pytest.mark.parametrize(
    ("real", "is_same"),
    [
        ("a 1.0000001\nb\nc 2e-14", True),
        ("a 1.001\nb\nc 2e-14", False),
        ("a 1.0\nc 1e-6", False),
        ("x 1.0\nc 1e-13", False),
        ("a 1.0\nc 1e-13\nmore", False),
    ],
)
def test_only_rounding_is_forgiven(real, is_same):
    assert is_as_printed(["a 1.0", "...", "c 1.1e-13"], real.splitlines()) == is_same
