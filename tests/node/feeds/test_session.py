"""The conversation with a device, on a clock that the test sets."""

import struct

import pytest

from support.c37118_frames import CFG2, CFG3, DATA, Conversation, block2, block3, configuration, frame
from tieline_node.feeds import DeviceState
from tieline_node.feeds.c37118.frames import Command

WARNING = 0x0400


def cfg2(unit=100_000, changes=0, names=("V",), rate=30):
    return frame(CFG2, configuration(block2(1, 1, [(name, 0, unit) for name in names], changes=changes), rate=rate))


def data(status=0, phasors=1, **stamp):
    return frame(DATA, struct.pack(">H", status) + struct.pack(">Hh", 100, 0) * phasors + bytes(4), **stamp)


def volts(talk):
    return [round(found.magnitudes[0]) for _, found in talk.frames]


def test_a_device_without_cfg3_is_asked_for_cfg2_and_from_then_on_for_that_first():
    talk = Conversation()
    talk.session.tick(0.1)
    assert talk.commands == [Command.CFG3]
    talk.session.tick(0.4)
    talk.feed(cfg2() + data(), 0.5)
    assert (talk.commands, volts(talk)) == ([Command.CFG3, Command.CFG2, Command.START], [100])
    talk.session.begin(talk.commands.append, 9.0)
    assert talk.commands[3:] == [Command.CFG2]


def test_a_device_that_hangs_up_on_cfg3_is_next_asked_for_cfg2():
    talk = Conversation()
    talk.changed(DeviceState.CONNECTING, "it closed the connection")
    talk.session.begin(talk.commands.append, 0.2)
    assert talk.commands == [Command.CFG3, Command.CFG2]


@pytest.mark.parametrize(("cfg", "expected"), [(None, 300), (3, 300), (2, 100)])
@pytest.mark.parametrize("step", [1, -1])
def test_cfg3_wins_in_either_order_unless_the_address_says_otherwise(cfg, expected, step):
    both = [cfg2(), frame(CFG3, bytes(2) + configuration(block3(1, 1, [("V", 1, 3, 0)])))]
    assert volts(Conversation(cfg=cfg).feed(b"".join(both[::step]) + data())) == [expected]


def test_a_new_scale_of_the_same_size_is_never_read_with_the_old_one():
    talk = Conversation(cfg=2).feed(cfg2() + data() + data(WARNING))
    talk.feed(cfg2() + data(WARNING), 1.0)
    talk.feed(data() + data(), 61.0)
    assert (talk.status.state, talk.commands[-1]) == (DeviceState.CONFIGURING, Command.CFG2)
    talk.feed(cfg2(200_000, changes=1) + data(), 61.1)
    assert volts(talk) == [100, 100, 200]


def test_a_frame_of_another_size_brings_a_new_request():
    talk = Conversation(cfg=2).feed(cfg2() + data() + data(phasors=2) + data(phasors=2))
    assert (talk.commands, talk.status.damaged) == ([Command.CFG2, Command.START, Command.CFG2], 1)
    talk.feed(cfg2(names=("V", "W"), changes=1) + data(phasors=2))
    assert [len(found.magnitudes) for _, found in talk.frames] == [1, 2]


def test_a_device_whose_frames_never_fit_is_not_flooded_with_requests():
    talk = Conversation(cfg=2)
    for step in range(600):
        talk.feed(cfg2() + data(phasors=2), step / 100)
    assert talk.commands.count(Command.CFG2) < 30
    assert "bytes of readings" in talk.status.problem


def test_a_concentrators_filler_is_not_taken_for_the_end_of_a_warning():
    talk = Conversation(cfg=2).feed(cfg2() + data(WARNING) + data(0x8000) + data(WARNING))
    assert (len(talk.frames), talk.commands) == (3, [Command.CFG2, Command.START])


def test_a_spontaneous_device_is_sent_nothing_and_may_announce_its_change_itself():
    talk = Conversation(protocol="udp-listen").feed(data() + cfg2() + data() + data(WARNING))
    talk.feed(cfg2(200_000, changes=1) + data())
    assert talk.session.tick(30.0)
    assert (volts(talk), talk.commands) == ([100, 100, 200], [])


def test_silence_is_first_shown_then_prodded_then_given_up():
    talk = Conversation(cfg=2).feed(cfg2() + data())
    assert (talk.session.tick(0.9), talk.status.state) == (True, DeviceState.STREAMING)
    assert (talk.session.tick(1.5), talk.status.state) == (True, DeviceState.SILENT)
    assert talk.commands == [Command.CFG2, Command.START, Command.START]
    assert not talk.session.tick(5.5)


def test_our_own_stall_is_not_the_devices_silence():
    talk = Conversation().feed(cfg2() + data())
    talk.session.excuse(7.9, 8.0)
    assert (talk.session.tick(8.0), talk.status.state) == (True, DeviceState.STREAMING)


def test_a_slow_device_is_not_silent_between_its_frames():
    talk = Conversation().feed(cfg2(rate=-10) + data())
    assert (talk.session.tick(11.0), talk.status.state) == (True, DeviceState.STREAMING)


def test_another_streams_frames_are_not_used_but_named():
    talk = Conversation(id_code=8).feed(cfg2() + data())
    assert (talk.frames, talk.status.problem) == ([], "it sends ID code 7")
