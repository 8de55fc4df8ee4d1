"""A damaged bundle or recording is refused, and one without checksums still opens."""

from itertools import accumulate

import numpy as np
import pytest

from support.running import small_job
from tieline.errors import InputError
from tieline_node.bundle.folder import read_bundle
from tieline_node.bundle.model_file import decode_model
from tieline_node.bundle.records import read_record, write_bytes
from tieline_node.wire import bundle_pb2, report_pb2
from tieline_orchestrator.bundles import split_job


@pytest.fixture
def bundle(tmp_path):
    return read_bundle(split_job(small_job(areas=2), tmp_path)[0])


def flips(data, always, sample):
    """Every bit of the bytes `always`, and of a sample of the others."""
    for place in {*always, *np.random.default_rng(0).choice(len(data), min(sample, len(data)), replace=False)}:
        for bit in range(8):
            yield data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :]


def records(path):
    with path.open("rb") as file:
        return list(iter(lambda: read_record(file), None))


def write_records(path, contents):
    with path.open("wb") as file:
        for content in contents:
            write_bytes(file, content)


def test_every_flipped_bit_and_every_cut_of_a_model_is_refused(bundle):
    data = (path := bundle.folder / "bundle.pb").read_bytes()
    for damaged in (*flips(data, range(32), len(data)), *(data[:end] for end in range(len(data)))):
        with pytest.raises(InputError, match=r"bundle\.pb: the file is damaged"):
            decode_model(damaged, path)


def test_a_recording_with_a_flipped_bit_or_cut_anywhere_is_refused_before_its_first_frame(bundle):
    data = (path := bundle.folder / "frames.pb").read_bytes()
    starts = [0, *accumulate(len(record) + 4 for record in records(path))][:-1]
    heads = [start + offset for start in starts for offset in range(12)]
    for damaged in (*flips(data, heads, 60), *(data[:end] for end in (*heads, len(data) - 1)), data + b"\0"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"frames\.pb: the file is damaged"):
            bundle.frames()


@pytest.mark.parametrize("order", [(0, 2), (1, 0, 2), (1, 2), (0, 1, 2, 2)])
def test_frames_that_are_lost_moved_or_repeated_are_refused(bundle, order):
    found = records(path := bundle.folder / "frames.pb")
    write_records(path, [found[index] for index in order])
    with pytest.raises(InputError, match="checksum"):
        bundle.frames()


def test_files_without_checksums_open_whole(bundle):
    expected = list(bundle.frames())
    model, recording = bundle.folder / "bundle.pb", bundle.folder / "frames.pb"
    wire = bundle_pb2.Bundle.FromString(model.read_bytes())
    frames = [report_pb2.Frame.FromString(record) for record in records(recording)]
    frames[-1].ClearField("last")
    for message in (wire, *frames):
        message.DiscardUnknownFields()
    model.write_bytes(wire.SerializeToString())
    write_records(recording, [frame.SerializeToString() for frame in frames])
    released = read_bundle(bundle.folder)
    assert released.plan_id == bundle.plan_id
    np.testing.assert_array_equal(released.area.grid.branches.impedance, bundle.area.grid.branches.impedance)
    np.testing.assert_array_equal([one.values for one in released.frames()], [one.values for one in expected])
