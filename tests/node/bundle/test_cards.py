"""`init` and `peer`: what they keep, and that a bad card or borders table changes nothing."""

import json
import shutil
import stat

import pytest
from typer.testing import CliRunner

from support.operators import company_folders, init, node_cli, peer_all
from tieline.errors import InputError
from tieline_node.bundle.cards import read_card
from tieline_node.bundle.folder import read_bundle
from tieline_node.keys import KeyPair
from tieline_orchestrator.cli import app


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    homes = company_folders(folder := tmp_path_factory.mktemp("companies"))
    for port, home in enumerate(homes.values(), 15601):
        init(home, f"tcp://127.0.0.1:{port}")
    peer_all(homes)
    return folder


@pytest.fixture
def homes(made, tmp_path):
    return {name: shutil.copytree(made / name, tmp_path / name) for name in "123"}


def content(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def edited(**changes):
    return lambda text: json.dumps(json.loads(text) | changes)


def border(name="x", **more):
    return {"name": name, "neighbour": "1", "connected": True} | more


BAD_CARDS = {
    "empty": (lambda text: "", "Invalid JSON"),
    "cut short": (lambda text: text[:100], "Invalid JSON"),
    "not an object": (lambda text: "[]", "should be an object"),
    "deeply nested": (lambda text: "[" * 100_000, "Invalid JSON"),
    "huge": (lambda text: text + " " * 2**20, "larger than 1 MiB"),
    "later release": (edited(format_version=2, news=1), "from a later release"),
    "unknown field": (edited(secret="x"), "secret: Extra inputs"),
    "no name": (edited(name=""), "name: the area or border has no name"),
    "control codes": (edited(name="a\x1b[2J"), "control character"),
    "long name": (edited(name="x" * 200), "longer than 128"),
    "our name": (edited(name="1"), "our own name"),
    "short key": (edited(public_key="abc"), "public_key: a key is 40 characters"),
    "no key": (edited(public_key=None), "1 encrypts its links and 2 does not"),
    "another's key": (edited(name="4"), "has the same key as"),
    "local socket": (edited(address="ipc:///tmp/other"), "address: an address looks like"),
    "source address": (edited(address="tcp://127.0.0.1:1;127.0.0.1:2"), "address: an address looks like"),
    "any address": (edited(address="tcp://0.0.0.0:1"), "not the address of one machine"),
    "no port": (edited(address="tcp://127.0.0.1:70000"), "address: an address looks like"),
    "border twice": (edited(borders=[border(), border()]), "border x is listed twice"),
    "wrong type": (edited(borders=[border(connected="yes")]), "borders.0.connected"),
    "no period": (lambda text: text.replace('"period": null', '"period": NaN'), "contract.period"),
}


@pytest.mark.parametrize(("damage", "cause"), BAD_CARDS.values(), ids=BAD_CARDS)
def test_a_bad_card_is_named_and_changes_nothing(homes, tmp_path, damage, cause):
    bundle, card = homes["1"] / "bundle", tmp_path / "bad.json"
    card.write_text(damage((homes["2"] / "bundle" / "card.json").read_text()))
    before = content(bundle)
    with pytest.raises(InputError, match=cause) as error:
        node_cli("peer", bundle, card, "--remove", "3")
    assert "bad.json" in str(error.value)
    assert "\x1b" not in str(error.value)
    assert content(bundle) == before


@pytest.mark.parametrize("name", ["../../outside", "..", "/etc/x", "Ünï cödé", "é" * 128])
def test_no_name_leads_out_of_the_bundle(homes, tmp_path, name):
    bundle, card = homes["1"] / "bundle", tmp_path / "odd.json"
    card.write_text(
        edited(name=name, public_key=KeyPair.new().public)((homes["2"] / "bundle" / "card.json").read_text())
    )
    before = content(tmp_path)
    node_cli("peer", bundle, card)
    assert [path.parent for path in content(tmp_path) if path not in before] == [bundle / "peers"]
    assert name in read_bundle(bundle).cards
    node_cli("peer", bundle, "--remove", name)
    assert content(tmp_path) == before


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (b"", "borders.csv"),
        (b"\x00\xff\xfe\x01" * 50, "borders.csv"),
        (b"border,neighbour,bus\nx,2,999\n", "line 2"),
        (b"border,neighbour,bus,branch\nx,2,1,999\n", "line 2"),
        (b"border,neighbour,bus\nx\x1b[2J,2,1\n", "line 2"),
        (b"border,bus\nx,1\n", "neighbour"),
    ],
)
def test_a_bad_borders_table_is_named_and_changes_nothing(homes, table, cause):
    before = content(homes["1"] / "bundle")
    (homes["1"] / "borders.csv").write_bytes(table)
    with pytest.raises(InputError, match=cause):
        init(homes["1"])
    assert content(homes["1"] / "bundle") == before


def test_init_again_keeps_the_key_the_cards_the_store_and_the_settings(homes):
    bundle = homes["1"] / "bundle"
    (bundle / "store.sqlite").write_text("estimates")
    read_bundle(bundle).config.changed("", {"retention_mb": 7}).write(bundle)
    before, table = content(bundle), homes["1"] / "measurements.csv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    assert "The card is as it was." in init(homes["1"]).stderr
    assert {path.name for path, data in content(bundle).items() if data != before[path]} == {"bundle.pb", "frames.pb"}
    assert stat.S_IMODE((bundle / "secret.key").stat().st_mode) == 0o600
    assert KeyPair.read(bundle / "secret.key").secret not in (bundle / "card.json").read_text()
    with pytest.raises(InputError, match="holds the bundle and the key of 1, not north"):
        init(homes["1"], name="north")


def test_the_card_needs_an_address_that_others_can_reach(homes):
    with pytest.raises(InputError, match="Add --advertise"):
        init(homes["1"], "tcp://0.0.0.0:15601")
    assert "hand it out again" in init(homes["1"], "tcp://*:15601", "--advertise=tcp://north.example:443").stderr
    assert read_card(homes["1"] / "bundle" / "card.json").address == "tcp://north.example:443"


def test_peer_names_what_the_nodes_would_object_to(homes):
    table = homes["2"] / "borders.csv"
    name = next(line.split(",")[0] for line in table.read_text().splitlines() if line.split(",")[1] == "1")
    table.write_text(table.read_text().replace(f"{name},", "misspelt,"))
    init(homes["2"], "tcp://127.0.0.1:15602", "--live", "--rate=4", "--set=tolerance=1e-5")
    said = node_cli("peer", homes["1"] / "bundle", homes["2"] / "bundle" / "card.json").stderr
    assert "Updated 2" in said
    assert "in 1 and 1e-05 in 2; the period is that of a replay in 1 and 0.25 s in 2" in said
    assert f"Border {name} leads from 1 to 2, but 2 does not have it" in said
    assert "Border misspelt leads from 2 to 1, but 1 does not have it" in said


def test_a_damaged_card_in_the_bundle_stops_a_start_and_can_be_replaced(homes):
    bundle = homes["1"] / "bundle"
    (bundle / "peers" / "2.json").write_text("{")
    with pytest.raises(InputError, match=r"2\.json: not a card"):
        node_cli("run", bundle)
    node_cli("peer", bundle, homes["2"] / "bundle" / "card.json")
    assert sorted(read_bundle(bundle).cards) == ["2", "3"]
    with pytest.raises(InputError, match=r"there is no card of 9\. The cards are those of 2 and 3"):
        node_cli("peer", bundle, "--remove=9")


def test_a_new_key_goes_on_the_card(homes):
    bundle = homes["1"] / "bundle"
    before = read_card(bundle / "card.json")
    CliRunner().invoke(app, ["keys", "new", str(bundle), "--replace"], catch_exceptions=False)
    key = read_bundle(bundle).key().public
    assert key != before.public_key
    assert read_card(bundle / "card.json") == before.model_copy(update={"public_key": key})
