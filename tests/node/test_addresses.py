"""A neighbour is reached by name, whichever kinds of address the name has."""

import shutil
import socket
import subprocess
import sys
import threading

import pytest

from support.running import eventually
from tieline_node.addresses import Name

HOSTS = "::1 only-six both\n127.0.0.1 only-four both\n"
PROGRAM = """
import sys, zmq
from tieline_node.sockets import Sockets

with Sockets(None) as sockets:
    for name in ("only-six", "only-four", "both", "later"):
        host = "[::1]" if name == "only-six" else "127.0.0.1"
        inbox = sockets.bound(zmq.PULL, f"tcp://{host}:*", {}, {})
        port = inbox.last_endpoint.decode().rpartition(":")[2]
        sockets.connected(zmq.PUSH, f"tcp://{name}:{port}", None, {}).send(b"hello")
        if name == "later":
            with open(sys.argv[1], "a") as hosts:
                hosts.write("127.0.0.1 later\\n")
        print(name, bool(inbox.poll(20_000)))
"""


def test_names_with_either_kind_of_address_or_both_or_none_yet(tmp_path):
    """In namespaces of its own, with its own /etc/hosts and no network but loopback."""
    unshare = ["unshare", "--map-root-user", "--mount", "--net"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("This needs Linux namespaces.")
    (hosts := tmp_path / "hosts").write_text(HOSTS)
    loopback_up = "import fcntl, socket, struct; fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 1))"
    script = 'mount --bind "$1" /etc/hosts && exec "$0" -c "$2" "$1"'
    arguments = ["sh", "-c", script, sys.executable, hosts, loopback_up + PROGRAM]
    done = subprocess.run([*unshare, *arguments], capture_output=True, text=True)
    assert done.stdout.split()[1::2] == ["True"] * 4, done.stdout + done.stderr


def test_a_look_up_that_hangs_holds_nothing_up_and_counts_once_it_ends(monkeypatch):
    answered = threading.Event()

    def look_up(*_):
        answered.wait(60)
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    name = Name("slow")
    assert not name.needs_ipv6()
    assert not name.needs_ipv6()
    answered.set()
    assert eventually(name.needs_ipv6)
    name._look_up.join()
