"""Runs inside a live node, and makes its wall clock stand still until the test lets it go.

A node that is not up when its recording starts misses frames, and how long starting takes is up to the machine.
The file CLOCK holds the time at which the clock stands, and then the real time at which it went on, or 0.
"""

import mmap
import os
import struct
import time
from pathlib import Path

with Path(os.environ["CLOCK"]).open("rb") as _file:
    _shared = mmap.mmap(_file.fileno(), 0, access=mmap.ACCESS_READ)
_real = time.time


def _time():
    held, released = struct.unpack("dd", _shared)
    return held + (_real() - released if released else 0)


time.time = _time
time.time_ns = lambda: round(_time() * 1e9)
