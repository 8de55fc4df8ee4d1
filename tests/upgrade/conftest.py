import sys
from contextlib import ExitStack, closing

import pytest

from support.release import released_python
from upgrade.groups import Stage
from upgrade.installations import Installation
from upgrade.sites import Sites


@pytest.fixture(scope="session")
def installations(tmp_path_factory):
    """Both load at the same time."""
    scratch = tmp_path_factory.mktemp("commands")
    with (
        closing(Installation("old", released_python(), scratch)) as old,
        closing(Installation("new", sys.executable, scratch)) as new,
    ):
        yield old, new


@pytest.fixture(scope="session")
def old(installations):
    return installations[0]


@pytest.fixture(scope="session")
def new(installations):
    return installations[1]


@pytest.fixture(scope="session")
def sites(old, tmp_path_factory):
    return Sites(old, tmp_path_factory.mktemp("sites"))


@pytest.fixture(scope="session")
def stage(sites):
    return Stage(sites)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack
