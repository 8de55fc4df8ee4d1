"""What the pages about the code show of it is there."""

import re

import pytest

from docs.pages import Block, shown
from support.cases import ROOT
from tieline.exchange.group import Capability
from tieline_node.wire import link_pb2

PACKAGES = {path.name: path for folder in ("core", "node", "orchestrator") for path in (ROOT / folder).glob("tieline*")}


@shown(diagram=Block("architecture.md#architecture"))
def test_the_diagram_has_every_folder_and_nothing_that_is_gone(diagram):
    drawn = set()
    for line in diagram:
        if not line.startswith(" "):
            package = PACKAGES[line.split()[0]]
        drawn |= {package / name for name in re.findall(r"\w+(?:/|\.py)", line)}
    assert [path for path in drawn if not path.exists()] == []
    assert {path.parent for package in PACKAGES.values() for path in package.glob("*/__init__.py")} <= drawn


@pytest.mark.parametrize("page", ["contributing.md", "explanation/architecture.md", "reference/protocol.md"])
def test_the_modules_that_a_page_names_exist(page):
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / page).read_text("utf-8"))
    assert names
    assert [name for name in names if not any((top / name).exists() for top in (ROOT, *PACKAGES.values()))] == []


@shown(**{name: Block("protocol.md#one-frame", n) for n, name in enumerate(("offer", "report", "reply"), 1)})
def test_the_messages_of_one_frame_are_from_its_transcript(offer, report, reply):
    transcript = (ROOT / "tests/node/wire/one-frame.txt").read_text()
    assert transcript.index(offer.text) < transcript.index(report.text) < transcript.index(reply.text)


def test_the_protocol_names_real_messages_and_every_capability():
    text = (ROOT / "docs/reference/protocol.md").read_text("utf-8")
    for name in re.findall(r"`([A-Z]\w+)`", text):
        assert link_pb2.DESCRIPTOR.pool.FindMessageTypeByName(f"tieline.v1.{name}")
    assert [name for name in Capability if f"| `{name}` |" not in text] == []
