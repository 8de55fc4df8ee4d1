import os

import pytest

from support.browser import Tab, chromium, chromium_path
from support.cases import load_case, without_voltage_limits
from tieline_orchestrator.job import make_job
from tieline_orchestrator.results.collect import deliver
from tieline_orchestrator.runtimes.choice import reports_of
from tieline_orchestrator.runtimes.kinds import Runtime


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("Chromium is not installed: apt-get install chromium, or set TIELINE_CHROMIUM.")
    with chromium() as launched:
        yield launched


@pytest.fixture
def tab(browser):
    opened = Tab(browser)
    yield opened
    opened.page.close()


@pytest.fixture
def results_of(tmp_path):
    """Writes the result folder of a test case, or of a job."""

    def write(job, algorithm="wls", **settings):
        if isinstance(job, str):
            grid, *others = load_case(job)
            job = make_job(without_voltage_limits(grid), *others, algorithm, settings)
        deliver(job, reports_of(job, Runtime.INLINE), Runtime.INLINE, tmp_path / "results", verify=True)
        return tmp_path / "results"

    return write
