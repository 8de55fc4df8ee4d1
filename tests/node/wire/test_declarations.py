"""The core's messages and those in proto/ are the same, and no program sends any other."""

import ast
import importlib
import re
from typing import NamedTuple

import pytest

from support.cases import ROOT
from tieline.exchange.messages import DECLARED, Message
from tieline_node.wire import declared, envelope, message_pb2
from tieline_node.wire.packets import Packet

SOURCES = [path for package in ("core", "node") for path in sorted((ROOT / package).rglob("*.py"))]
ARRAYS = {"Floats", "Complexes", "Ints", "Bools"}
RULES = {"Sum": "sum", "Sums": "sum", "Count": "sum", "Max": "max", "Most": "max", "Min": "min", "Fewest": "min"}
RULES |= {"AnyArea": "any", "AnyAreas": "any", "Common": "common"}


@pytest.fixture(scope="module", autouse=True)
def _all_declared():
    for path in SOURCES:
        if "@declared" in path.read_text():
            importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts[1:]))


def reachable(descriptor, found):
    found.add(descriptor.name)
    for field in descriptor.fields:
        if field.message_type and field.message_type.name not in found:
            reachable(field.message_type, found)
    return found


def in_proto():
    return reachable(message_pb2.Message.DESCRIPTOR, set()) - ARRAYS


def classes():
    trees = (ast.parse(path.read_text()) for path in SOURCES)
    return {node.name: node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}


def test_each_message_is_declared_on_both_sides_with_the_same_fields():
    assert in_proto() <= set(DECLARED)
    for name, kind in DECLARED.items():
        fields = declared.descriptor_of(name).fields
        # An optional field is a oneof of its own.
        oneofs = {field: field.containing_oneof for field in fields}
        names = {one.name if one and not one.name.startswith("_") else field.name for field, one in oneofs.items()}
        assert names == set(kind._fields), name


def test_proto_says_how_each_total_combines_as_the_code_does():
    text = "".join(path.read_text() for path in (ROOT / "proto").rglob("*.proto"))
    checked = 0
    for name, node in classes().items():
        for field in node.body if name in DECLARED else ():
            if isinstance(field, ast.AnnAssign) and (rule := RULES.get(ast.unparse(field.annotation))):
                block = re.search(rf"^message {name} {{.*?^}}", text, re.DOTALL | re.MULTILINE)[0]
                assert re.search(rf" {field.target.id} = \d+; // {rule}\b", block), (name, field.target.id)
                checked += 1
    assert checked > 60


def test_no_program_names_an_undeclared_kind():
    """Every step names the kind that it expects, so this also covers the steps that no other test reaches."""
    known, named = classes(), set()
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "exchange",
                "expected",
                "all_reduce",
                "Message",
            ):
                inner = (part.id for argument in node.args for part in ast.walk(argument) if isinstance(part, ast.Name))
                named.update(name for name in inner if name in known)
    totals = {
        name
        for name, node in known.items()
        if any(
            RULES.keys() & set(re.findall(r": (\w+)", ast.unparse(one)))
            for one in node.body
            if isinstance(one, ast.AnnAssign)
        )
    }
    assert len(named | totals) > 40
    assert named | totals <= in_proto() | {"ReleasedBody"}


def test_an_undeclared_message_cannot_be_sent():
    class Whisper(NamedTuple):
        secret: float

    with pytest.raises(KeyError, match="Whisper"):
        envelope.encode(Packet("a", 1, b"", 0, 1.0, message=Message(Whisper(1.0))), b"")
