"""Old and new nodes in one group give the answer of old nodes alone.

Each test runs three groups: all old, old in the centre, and new in the centre. With two centres, one is of each kind.
`-k "replay and pmhe"` or `-k "live and two-centres"` selects some.
"""

import ast

import pytest

from support.release import released_source
from upgrade.groups import ReplayGroup
from upgrade.released_wire import assert_same_estimate, numbers
from upgrade.scenarios import IN_BOTH_MODES, ONLY_LIVE, SHAPES

pytestmark = pytest.mark.upgrade


def cases(scenarios):
    return [
        pytest.param(scenario, shape, id=f"{scenario.name}-{name}")
        for scenario in scenarios
        for name, shape in SHAPES[scenario.shapes].items()
    ]


REPLAYED = cases(IN_BOTH_MODES)
# Live, an algorithm says what it says in a replay, so the two shapes take turns.
LIVE = [cases([scenario.live()])[-(turn % 2)] for turn, scenario in enumerate(IN_BOTH_MODES)] + cases(ONLY_LIVE)


@pytest.fixture(scope="module")
def spoken():
    """For each test that has passed, the lines at which old nodes made messages while among new ones."""
    return []


def memberships(shape, old, new):
    names = sorted(set(shape.areas))
    return [
        {name: inner if name in shape.inner else outer for name in names}
        for inner, outer in ((old, old), (old, new), (new, old))
    ]


def assert_eventful(scenario, estimates):
    """The old answer is one worth comparing with: it has numbers, and shows what the scenario is about."""
    assert all(estimate.converged for estimate in estimates), [estimate.warnings for estimate in estimates]
    if "--bad-data" in scenario.options:
        assert any(numbers(estimate.dropped).size for estimate in estimates)
    if "switch" in scenario.events:
        assert not all(numbers(estimate.closed).all() for estimate in estimates)


@pytest.mark.parametrize(("scenario", "shape"), REPLAYED)
def test_replay(scenario, shape, old, new, sites, stack, spoken):
    folder = sites.split(scenario, shape.areas)
    released, *mixed = (ReplayGroup(stack, folder, members) for members in memberships(shape, old, new))
    expected = released.reports()
    assert_eventful(scenario, [report.estimate for reports in expected.values() for report in reports])
    for group in mixed:
        for name, reports in group.reports().items():
            for frame, (got, wanted) in enumerate(zip(reports, expected[name], strict=True)):
                where = f"frame {frame} of area {name} among {group.title}"
                assert (got.area, got.estimate.frame.time) == (name, wanted.estimate.frame.time), where
                assert_same_estimate(got.estimate, wanted.estimate, scenario.tolerance, where)
    spoken.append(mixed[0].spoken() | mixed[1].spoken())


@pytest.mark.parametrize(("scenario", "shape"), LIVE)
def test_live(scenario, shape, old, new, sites, stage, stack, spoken):
    folder = sites.split(scenario, shape.areas, "--live")
    casts = [(folder, members) for members in memberships(shape, old, new)]
    last = scenario.frames - 1
    released, *mixed = stage.play(stack, casts, last, scenario.node, is_cut=scenario.is_cut)
    expected = released.publications
    assert_eventful(scenario, [one.report.estimate for frames in expected.values() for one in frames.values()])
    if not (scenario.is_cut or scenario.sharing):  # these have trees of their own
        assert all((edge.one in shape.inner) != (edge.other in shape.inner) for edge in expected["a"][last].tree)
    for group in mixed:
        for name, frames in group.publications.items():
            # A group that starts afresh drops the frames that are under way, and which those are is chance.
            if "silent" not in scenario.events:
                assert list(frames) == list(expected[name]), group.logs()
            for frame in frames.keys() & expected[name].keys():
                got, wanted = frames[frame], expected[name][frame]
                where = f"frame {frame} of area {name} among {group.title}"
                assert circumstances(got) == circumstances(wanted), where
                assert scenario.is_cut <= (frozenset("ab") not in circumstances(got)["links"]), where
                assert_same_estimate(got.report.estimate, wanted.report.estimate, scenario.tolerance, where)
        group.stop()
    spoken.append(mixed[0].spoken() | mixed[1].spoken())


def circumstances(publication):
    fields = ("format_version", "plan", "missing", "without_readings", "round_bound", "assessed")
    pairs = {
        name: {frozenset((pair.one, pair.other)) for pair in getattr(publication, name)} for name in ("tree", "links")
    }
    return {name: getattr(publication, name) for name in fields} | pairs


# Lines of the release that no group reaches whose members all speak its dialogue.
UNREACHED = set()


def test_the_groups_reached_every_line_at_which_the_release_speaks(spoken):
    if len(spoken) < len(REPLAYED) + len(LIVE):
        pytest.skip("It takes all the tests above, in one process.")
    reached, missed = set().union(*spoken), set()
    for package in ("core", "node"):
        for path in (root := released_source() / package).rglob("*.py"):
            for call in ast.walk(ast.parse(path.read_text())):
                if isinstance(call, ast.Call) and getattr(call.func, "id", "") in SPEAKING:
                    lines = [f"{path.relative_to(root)}:{line}" for line in range(call.lineno - 1, call.end_lineno + 1)]
                    if reached.isdisjoint(lines) and not only_listens(call):
                        missed.add(lines[1])
    assert missed == UNREACHED


SPEAKING = ("agree", "tallied", "exchange", "Message")


def only_listens(call):
    return call.func.id == "exchange" and ast.unparse(call.args[1]) == "{}"
