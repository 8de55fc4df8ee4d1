"""`--runtime docker`."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from support.cases import CASES, case_files, column, grid_file, phasors, read_rows
from support.commands import command, tieline_cli
from support.containers import NEEDS_DOCKER, output_of, wait_until

pytestmark = NEEDS_DOCKER
MAP = ["--algorithm=map", "--set=transition=random-walk", "--set=process_std=0.0002"]


def leftovers():
    ours = ("--quiet", "--filter=label=tieline.run")
    return set(output_of("docker", "ps", "--all", *ours).split() + output_of("docker", "network", "ls", *ours).split())


def estimate_in_containers(image, out, grid, measurements, areas, *options):
    before = leftovers()
    arguments = [grid, measurements, "--areas", areas, "--runtime=docker", "--image", image, "--verify", *options]
    tieline_cli("estimate", *arguments, "--out", out)
    assert leftovers() <= before
    summary = json.loads((out / "summary.json").read_text())
    assert summary["runtime"] == "docker"
    assert 0 < summary["rounds"] <= summary["round_bound"]
    assert summary["max_gap_to_centralized"] < 1e-9
    print({name: summary[name] for name in ("rounds", "round_bound", "max_gap_to_centralized")})
    return read_rows(out / "state.csv")


@pytest.mark.parametrize(
    ("case", "options"),
    [
        pytest.param("ieee118-tree", [], id="ieee118-wls"),
        pytest.param("ieee118-stream", [*MAP, "--set=prior=area", "--set=exchange=tree"], id="ieee118-map-tree"),
        pytest.param("ieee118-stream", [*MAP, "--set=prior=area", "--set=exchange=flood"], id="ieee118-map-flood"),
        pytest.param("ieee14-ring", [], id="ring-wls"),
    ],
)
def test_containers_give_the_centralized_result(image, tmp_path, case, options):
    state = estimate_in_containers(image, tmp_path, *case_files(case), *options)
    expected = read_rows(CASES / case / "expected.csv")
    assert np.abs(phasors(state) - phasors(expected)).max() < 1e-6
    np.testing.assert_allclose(column(state, "vm_std_pu"), column(expected, "vm_std_pu"), rtol=1e-3)


@pytest.fixture(scope="module")
def ring_series(tmp_path_factory):
    """The ring's readings as a series of so many frames."""

    def write(frames):
        header, *rows = (CASES / "ieee14-ring" / "measurements.csv").read_text().splitlines()
        path = tmp_path_factory.mktemp("series") / "measurements.csv"
        times = np.datetime64("2026-03-02T08:00:00") + np.arange(frames)
        path.write_text("\n".join([f"time,{header}", *(f"{time}Z,{row}" for time in times for row in rows)]))
        return grid_file("ieee14-ring"), path, CASES / "ieee14-ring" / "areas.csv"

    return write


def test_the_map_filter_is_exact_on_the_ring(image, tmp_path, ring_series):
    state = estimate_in_containers(image, tmp_path, *ring_series(4), *MAP, "--set=exchange=tree")
    # The same readings again and again have the first frame's optimum.
    expected = phasors(read_rows(CASES / "ieee14-ring" / "expected.csv"))
    assert np.abs(phasors(state).reshape(4, -1) - expected).max() < 1e-6


def test_flooding_is_refused_on_the_ring_where_it_would_not_be_exact(image, ring_series):
    grid, measurements, areas = ring_series(2)
    options = ["--areas", areas, "--runtime=docker", "--image", image, *MAP, "--set=exchange=flood"]
    assert "areas without a loop" in tieline_cli("estimate", grid, measurements, *options, status=2).stderr


@contextmanager
def long_run(image, tmp_path, files):
    """A running orchestrator and its four containers. Afterwards nothing of it may be left."""
    before, scratch = leftovers(), tmp_path / "scratch"
    scratch.mkdir()
    grid, measurements, areas = files
    arguments = command("estimate", grid, measurements, "--areas", areas, "--runtime=docker", "--image", image)
    environment, paused = os.environ | {"TMPDIR": str(scratch)}, []

    def running():
        assert run.poll() is None, run.stderr.read()
        found = set(output_of("docker", "ps", "--quiet", "--filter=label=tieline.run").split()) - before
        if found and not paused:  # so that the run cannot end by itself
            paused.append(output_of("docker", "kill", "--signal=STOP", min(found)))
        return len(found) == 4 and json.loads(output_of("docker", "inspect", *found))

    with subprocess.Popen(
        [*arguments, "--out", tmp_path / "out"], stderr=subprocess.PIPE, text=True, env=environment
    ) as run:
        try:
            yield run, wait_until(running, "four containers")
            wait_until(lambda: leftovers() <= before and not any(scratch.iterdir()), "all to be cleaned up")
        finally:
            run.kill()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["SIGTERM", "SIGKILL"])
def test_nothing_is_left_however_the_orchestrator_ends(image, tmp_path, ring_series, number):
    with long_run(image, tmp_path, ring_series(2000)) as (run, _):
        run.send_signal(number)
        assert run.wait(120) in (128 + number, -number)


def test_each_container_is_confined_and_a_lost_one_is_named(image, tmp_path, ring_series):
    with long_run(image, tmp_path, ring_series(2000)) as (run, containers):
        for container in containers:
            area = "area-" + container["Name"].partition("-area-")[2]
            assert sorted(mount["Source"].rpartition("/")[2] for mount in container["Mounts"]) == [area, f"{area}.key"]
            assert not any(mount["RW"] for mount in container["Mounts"])
            assert container["HostConfig"]["ReadonlyRootfs"]
            (network,) = container["NetworkSettings"]["Networks"]
            assert json.loads(output_of("docker", "network", "inspect", network))[0]["Internal"]
        output_of("docker", "kill", container["Id"])
        assert run.wait(120) == 1
        assert f"area {area.removeprefix('area-')} was lost: it was ended by signal 9" in run.stderr.read()


def test_a_missing_image_says_how_to_build_it(image):
    grid, measurements, _ = case_files("textbook-3")
    done = tieline_cli("estimate", grid, measurements, "--runtime=docker", f"--image={image}-absent", status=2)
    assert f"docker build -t {image}-absent ." in done.stderr
