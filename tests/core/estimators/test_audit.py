"""The audit's arithmetic, and what the filters give it."""

import numpy as np
import pytest
from scipy.stats import chi2

import tieline
from tieline.estimates import Fit
from tieline.estimators.consistency import Audit, is_unlikely
from tieline.measurements.meters import Measurements
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


def plain_verdicts(frames, is_independent):
    """The two tests, from sums over the whole history."""
    history = []
    for gaps, stated, alone, lag in frames:
        used = (stated > 0) & ~np.isnan(gaps)
        gap, share, lag = (np.where(used, one, 0) for one in (gaps / alone**0.5, stated / alone, lag[:, None] / alone))
        history.append((gap, share, np.maximum(1 - share + 2 * lag, 0) * used, used))
        gaps, shares, expected, uses = np.array(history).transpose(1, 0, 2, 3)
        counts, ages = uses.sum(axis=1), np.arange(len(history))[::-1]
        free = counts if is_independent else np.ones_like(counts)
        excess, allowed = (0.97**ages @ (one.sum(axis=1) / counts) for one in (gaps**2 - expected, shares))
        chance = 0.97 ** (2 * ages) @ (2 * (expected.sum(axis=1) / counts) ** 2 / free)
        fails = excess > np.maximum(allowed / 2, 3 * np.sqrt(chance) + 5 / free[-1])
        for kept in (0.7, 0.93):
            square = (np.tensordot(kept**ages, gaps, 1) ** 2).sum(axis=0)
            chance = np.tensordot(kept ** (2 * ages), np.maximum(expected, uses / 4), 1).sum(axis=0)
            harmless = (np.tensordot(kept**ages, uses, 1) ** 2 * (share / 2 + lag)).sum(axis=0)
            fails |= (square > chance * (1 + 3 * np.sqrt(2 / free[-1]) + 5 / free[-1])) & (square - chance > harmless)
        yield bool(fails.any())


@pytest.mark.parametrize("is_independent", [False, True])
@pytest.mark.parametrize(("bias", "scatter"), [(1.5, 0.0), (0.0, 2.0)])
def test_the_running_totals_give_the_verdicts_of_the_whole_history(bias, scatter, is_independent):
    random, frames = np.random.default_rng(0), []
    for share in np.sin(np.linspace(0, 2 * np.pi, 200)).clip(0):
        alone = random.uniform(1, 4, (12, 2))
        stated = alone * random.uniform(0.1, 0.9, (12, 2)) * (random.random((12, 2)) > 0.1)
        gaps = np.sqrt(alone - stated) * (share * bias + (1 + share * scatter) * random.standard_normal((12, 2)))
        frames.append(
            (np.where(random.random((12, 2)) < 0.1, np.nan, gaps), stated, alone, random.uniform(0, 0.05, 12))
        )
    audit, verdicts = Audit(is_independent=is_independent), []
    for frame in frames:
        snapshot, audit = audit.snapshot(), Audit(is_independent=is_independent)
        audit.restore(snapshot)
        audit.add(*frame)
        verdicts.append(bool(audit.warnings()))
    assert verdicts == list(plain_verdicts(frames, is_independent))
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.parametrize("freedom", [1, 2, 9, 100, 10_000, 1_000_000])
def test_unlikely_is_once_in_ten_thousand(freedom):
    limit = chi2.isf(1e-4, freedom)
    assert [is_unlikely(Fit(limit * share, freedom)) for share in (0.5, 0.99999, 1.00001)] == [False, False, True]


@pytest.mark.parametrize(("areas", "prior"), [(1, "area"), (3, "area"), (3, "bus")])
def test_map_is_audited_by_the_least_squares_estimate_of_each_frame(areas, prior, monkeypatch):
    grid = tieline.read_grid("case14")
    plan = meter_plan(grid, "scada")
    measurements = Measurements(plan.meters, [one.frame for one in simulate(grid, plan, Scenario(4, 0.02))])
    given = []
    monkeypatch.setattr(Audit, "add", lambda _, gaps, stated, alone: given.append((gaps[:, 0], alone[:, 0])))
    filtered = tieline.estimate(grid, measurements, areas, "map", prior=prior)
    static = tieline.estimate(grid, measurements)
    gaps, alone = (np.sort(np.concatenate(parts)) for parts in zip(*given[-areas:], strict=True))
    assert np.abs(gaps - np.sort(static.vm_pu - filtered.vm_pu)).max() < 0.01 * static.vm_std_pu.min()
    assert alone == pytest.approx(np.sort(static.vm_std_pu**2), rel=0.01)
