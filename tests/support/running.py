"""Small splits, and live nodes, for the tests that need sockets."""

import time
from dataclasses import replace
from datetime import timedelta

import numpy as np
import psutil

from support.random_grids import random_state, readings
from support.simulated import START, connected_problem
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun
from tieline_node.feeds import FeedsConfig, Replay
from tieline_node.output.publication import Publication
from tieline_node.output.store import Store
from tieline_orchestrator.bundles import read_bundles, split_job
from tieline_orchestrator.job import make_job


def small_job(areas=3, frames=3, algorithm="wls", period=0.1, seed=1):
    random = np.random.default_rng(seed)
    grid, meters, partition = connected_problem(random, areas, pmus=True)
    state = random_state(random, grid)
    times = [START + timedelta(seconds=period * number) for number in range(frames)]
    measurements = Measurements(meters, [readings(random, grid, meters, state, time=when) for when in times])
    return make_job(grid, measurements, partition, algorithm, {})


def publication_of(job, area=0, time=None, **fields):
    """An area's report on the job's first frame, as a live node would publish it."""
    report, name = next(InlineRun(job.plan).reports(job.frames))[area], job.plan.areas[area].name
    frame = replace(report.estimate.frame, time=time or START)
    report = replace(report, estimate=replace(report.estimate, frame=frame))
    publication = Publication(name, b"plan", report, 1, (), (), (), (), 1, True, 0.0, 0.01, 2.0, 0)
    return replace(publication, **fields)


def split_live(job, folder, period=0.1, **settings):
    split_job(job, folder, settings=settings, feeds=FeedsConfig(period=period, replay=Replay()))
    return read_bundles(folder)


def store_of(bundle, **settings):
    model, config = (bundle.folder / "bundle.pb").read_bytes(), bundle.config.changed("", settings)
    return Store(bundle.folder / "store.sqlite", bundle.area.name, model, config)


def fill(job, bundles, leave_out=()):
    blank = publication_of(job)
    for index, bundle in enumerate(bundles):
        with store_of(bundle) as store:
            for number, reports in enumerate(InlineRun(job.plan).reports(job.frames)):
                if (index, number) not in leave_out:
                    one = replace(blank, area=bundle.area.name, report=reports[index])
                    one = replace(one, sequence=store.last_sequence + number + 1)
                    store.append(one, one.encoded(), None)


def nodes_of(process):
    """The node processes that a command has started."""
    return [child for child in psutil.Process(process.pid).children(recursive=True) if child.name().startswith("area-")]


def eventually(condition, seconds=120):
    """The first true value of a condition."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return value
