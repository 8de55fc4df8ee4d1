"""Commands, flags, settings, routes and Python names of the release all still work."""

import json
import re
from pathlib import Path

import pytest

from support.release import released_source
from upgrade.groups import Group, get, reserved
from upgrade.installations import eventually
from upgrade.results import assert_holds, assert_same_results, assert_same_table
from upgrade.scenarios import BOTH, BY_NAME, RINGS, Scenario

pytestmark = pytest.mark.upgrade
RING = RINGS["one-centre"].areas


def entries(text, heading):
    """The entries under a heading of --help, each on one line."""
    section = re.search(rf"^{heading}:\n((?:  .*\n)+)", text, re.MULTILINE)
    return re.split(r"\n(?=  \S)", section[1]) if section else []


def flags_of(text):
    """For each flag: whether it takes a value, its choices, and its default."""
    flags = {}
    for entry in entries(text, "Options"):
        usage, line = re.split(r"\s{2,}", entry.strip())[0], " ".join(entry.split())
        choices, default = re.search(r"[<\[](\S+\|\S+)[>\]]", usage), re.search(r"default: ([^;\]]+)", line)
        for flag in re.findall(r"--[\w-]+", usage):
            flags[flag] = {
                "takes a value": not usage.split()[-1].startswith("--"),
                "choices": set(choices[1].split("|") if choices else ()),
                "default": default and flag != "--image" and default[1].replace(" ", ""),
                "required": "required]" in line,
            }
    return flags


def assert_still_there(old, new, *command):
    expected, got = (one.run(*command, "--help").stdout for one in (old, new))
    flags, old_flags, count = flags_of(got), flags_of(expected), 0
    for flag, was in old_flags.items():
        assert flag in flags, (command, flag)
        now = flags[flag]
        assert was["takes a value"] == now["takes a value"], (command, flag)
        assert was["choices"] <= now["choices"] or not now["choices"], (command, flag)
        assert not was["default"] or was["default"] == now["default"], (command, flag)
    required = [{flag for flag, facts in one.items() if facts["required"]} for one in (flags, old_flags)]
    assert required[0] <= required[1], command
    arguments, old_arguments = (entries(text, "Arguments") for text in (got, expected))
    assert len(arguments) >= len(old_arguments), command
    assert "".join(arguments).count("required]") <= "".join(old_arguments).count("required]"), command
    for entry in entries(expected, "Commands"):
        count += assert_still_there(old, new, *command, entry.split()[0])
    return count + len(old_flags)


@pytest.mark.parametrize(("program", "least"), [("tieline", 142), ("tieline-node", 12)])
def test_every_command_has_its_flags_with_their_choices_and_defaults(program, least, old, new):
    assert assert_still_there(old, new, program) >= least


def test_every_algorithm_has_its_settings_with_their_choices_and_defaults(old, new):
    names = [line.split()[0] for line in old.run("tieline", "algorithms").stdout.splitlines()]
    assert len(names) == 17
    for name in names:
        listings = (one.run("tieline", "algorithms", name).stdout for one in (old, new))
        expected, got = (re.findall(r"^  (\w+)=(\S+)(?:  \[(.*)\])?$", text, re.MULTILINE) for text in listings)
        now = {key: (default, set(choices.split("|"))) for key, default, choices in got}
        for key, default, choices in expected:
            assert key in now, (name, key)
            assert default == now[key][0], (name, key)
            assert set(choices.split("|")) <= now[key][1], (name, key)


def test_the_commands_of_a_study_give_the_old_output(old, new):
    simulate = ["simulate", "case14", "--meters=mixed", "--frames=3", "--load-step=1:1.1", "--gross-errors=1"]
    got, expected = (one.run("tieline", *simulate, "--seed=7", "--out=sim").folder / "sim" for one in (new, old))
    for table in ("measurements.csv", "truth.csv", "gross_errors.csv"):
        assert_same_table(got / table, expected / table)
    inputs = ["case14", expected / "measurements.csv", "--areas=3"]
    estimate = ["estimate", *inputs, "--bad-data", "--zero-injections", "--verify", "--runtime=inline", "--out=results"]
    assert_same_results(*(one.run("tieline", *estimate).folder / "results" for one in (new, old)))
    assert_holds(*(json.loads(one.run("tieline", "check", *inputs, "--json").stdout) for one in (new, old)))
    assert new.run("tieline", "place-pmus", "case14").stdout == old.run("tieline", "place-pmus", "case14").stdout
    new.run("tieline", "estimate", "case14", "absent.csv", status=2)


def test_python_names_keep_their_members_and_arguments(old, new):
    script = Path(__file__).with_name("python_names.py")
    expected, got = (json.loads(one.run(script).stdout) for one in (old, new))
    for name, members in expected["members"].items():
        assert set(members) <= set(got["members"][name]), name
    for name, arguments in expected["calls"].items():
        now = got["calls"][name]
        by_position = [argument for argument in arguments if argument["kind"].startswith("POSITIONAL")]
        for one, was in zip(now[: len(by_position)], by_position, strict=True):
            assert (one["name"], one["kind"]) == (was["name"], was["kind"]), name
        by_name = {argument["name"]: argument for argument in now}
        for was in arguments:
            assert was["default"] in (None, by_name.pop(was["name"])["default"]), (name, was)
        assert all(added["default"] or added["kind"].startswith("VAR") for added in by_name.values()), name


def example(page, folder, ending=""):
    """A script of the Python blocks on a page of the release's manual."""
    blocks = re.findall(r"```python\n(.*?)```", (released_source() / "docs" / page).read_text(), re.DOTALL)
    assert blocks
    (folder / "example.py").write_text("\n".join([f"import os; os.chdir({str(folder)!r})", *blocks, ending]))
    return folder / "example.py"


def test_the_old_python_tutorial_runs_and_a_result_has_all_its_attributes(new, tmp_path):
    table = (released_source() / "docs/python.md").read_text().partition("### Result")[2].partition("###")[0]
    names = [name for row in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE) for name in re.findall(r"`(\w+)", row)]
    assert len(names) == 21
    new.run(example("python.md", tmp_path, f"[getattr(result, name) for name in {names}]"))


def test_node_settings_are_read_as_they_were(new, sites, tmp_path):
    bundle = sites.split(BY_NAME["wls"], RING, "--live", "--scada", "--node=frames_in_flight=2") / "area-a"
    script = tmp_path / "settings.py"
    script.write_text(
        "import sys, pathlib, tieline_node.config\n"
        "print(tieline_node.config.NodeConfig.read(pathlib.Path(sys.argv[1])).model_dump_json())"
    )
    expected = json.loads((bundle / "node.json").read_text())
    assert_holds(json.loads(new.run(script, bundle).stdout), expected, ignored={"format_version"})
    # A variable that is heeded refuses nonsense by its name. Those that take any text are used by the mixed groups.
    for name, value in expected.items():
        if not isinstance(value, str) and name != "format_version":
            variable = f"TIELINE_{name.upper()}"
            assert variable in new.run("tieline-node", "run", bundle, status=2, **{variable: "nonsense"}).stderr


def test_keys_are_changed_in_an_old_bundle(new, sites):
    folder = sites.split(BY_NAME["wls"], RING)
    key = new.run("tieline", "keys", "new", folder / "area-a", "--replace").stdout.strip()
    assert new.run("tieline", "keys", "show", folder / "area-a").stdout.strip() == key
    for other in "bc":
        new.run("tieline", "keys", "trust", folder / f"area-{other}", "a", key)
    new.run("tieline", "up", folder, "--verify")


def test_the_old_scada_example_reaches_a_new_node(old, new, stack, tmp_path):
    table = tmp_path / "meters.csv"
    table.write_text("id,type,bus,branch,value,std\nload-14,p,5,,,1\nline7-cb,status,8,7,,\n")
    old.run("tieline", "split", "case9", table, "--live", "--scada", "--rate=10", "--out", tmp_path / "site")
    path, http = tmp_path / "site/area-1/node.json", reserved(stack)
    config = json.loads(path.read_text()) | {"listen": f"tcp://{reserved(stack)}", "http": http, "publish": None}
    config["feeds"]["scada"] = f"tcp://{reserved(stack)}"
    path.write_text(json.dumps(config))
    node = stack.enter_context(new.start("tieline-node", "run", path.parent))
    eventually(lambda: get(http, "/readyz")[0] == 200, lambda: node.stderr)
    for count, sender in enumerate((old, new), 1):
        sender.run(example("feeds.md", tmp_path))
        eventually(lambda count=count: f'{{event="scans"}} {count}' in get(http, "/metrics")[1], lambda: node.stderr)
    assert 'tieline_feed_events_total{event="unknown_readings"} 0' in get(http, "/metrics")[1]


def test_a_node_has_its_routes_metrics_and_log_fields(old, new, sites, stage, stack):
    folder = sites.split(BY_NAME["wls"], RING, "--live")
    groups = stage.play(stack, [(folder, dict.fromkeys("abc", one)) for one in (new, old)], 4)
    for path in ("/healthz", "/readyz"):
        (status, got), (_, expected) = (get(group.http["a"], path) for group in groups)
        assert status == 200
        assert json.loads(expected).keys() <= json.loads(got).keys()
        assert json.loads(got)["estimate"] == "complete"
    got, expected = (
        set(re.findall(r"^tieline_\S+", get(one.http["a"], "/metrics")[1], re.MULTILINE)) for one in groups
    )
    assert len(expected) > 30
    assert expected <= got
    for line in groups[0].nodes["a"].stderr.splitlines():
        assert {"time", "level", "area", "message"} <= json.loads(line).keys()


def test_the_dashboard_shows_what_old_nodes_publish_on_its_old_routes(old, new, sites, stack):
    """One frame is played over and over, so both dashboards must come to show the same."""
    folder = sites.split(Scenario("wls+watched", meters=BOTH, frames=1), RING, "--live")
    group = Group(stack, folder, dict.fromkeys("abc", old))
    publish = {name: f"tcp://{reserved(stack)}" for name in "abc"}
    for name, address in publish.items():
        group.start(name, f"--publish={address}", "--http=", TIELINE_STALE_SECONDS="1000", TIELINE_LINK_TIMEOUT="4")
    watch = ["tieline", "watch", folder, "--port=0", *(f"--node={name}={at}" for name, at in publish.items())]
    pages = [stack.enter_context(one.start(*watch)) for one in (new, old)]
    hosts = [eventually(lambda page=page: re.search(r"//([\d.:]+)", page.stdout), group.logs)[1] for page in pages]

    def state_of(host):
        state = json.loads(get(host, "/api/state")[1])
        return set(state["buses"]["status"]) == {"ok"} and state

    got, expected = (eventually(lambda host=host: state_of(host), group.logs) for host in hosts)
    assert got["format_version"] == expected["format_version"]
    assert expected.keys() <= got.keys()
    assert expected["areas"][0].keys() <= got["areas"][0].keys()
    assert_holds(got["buses"], expected["buses"])
    got, expected = (json.loads(get(host, "/api/grid")[1]) for host in hosts)
    assert [got["buses"][key] for key in ("label", "area")] == [expected["buses"][key] for key in ("label", "area")]
    got, expected = (json.loads(get(host, "/api/history?bus=5")[1]) for host in hosts)
    assert_holds(*({key: history[key][-1] for key in expected if key.startswith("v")} for history in (got, expected)))
    assert [get(hosts[0], path)[0] for path in ("/", "/healthz")] == [200, 200]
