"""Wireshark's reading of a conversation."""

import re
import struct
import subprocess


def dissected(frames, protocol, port, folder):
    """The full reading of (whether it is the server's, bytes), from a capture file that shows them on this port."""
    capture, sequence = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 17, 101), {False: 1, True: 1}
    for index, (answer, payload) in enumerate(frames):
        ports = (40_000, port)[:: -1 if answer else 1]
        segment = struct.pack(">4H", *ports, 8 + len(payload), 0)
        if protocol == "tcp":
            segment = struct.pack(">2H2I2B3H", *ports, sequence[answer], sequence[not answer], 0x50, 0x18, 65535, 0, 0)
        sequence[answer] += len(payload)
        size = 20 + len(segment) + len(payload)
        ip = struct.pack(">BBHIBBH", 0x45, 0, size, 0, 64, 6 if protocol == "tcp" else 17, 0) + b"\x7f\0\0\1" * 2
        capture += struct.pack("<4I", index, 0, size, size) + ip + segment + payload
    (folder / "served.pcap").write_bytes(capture)
    arguments = ["tshark", "-n", "-V", "-r", folder / "served.pcap"]
    return subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=300).stdout


def complaints(text):
    return re.findall(r"Expert Info.*|Malformed.*|not enough.*|<ERR.*|<Unknown.*", text, re.IGNORECASE)
