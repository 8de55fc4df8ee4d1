"""Groups of node processes on loopback, each node from the installation that a test chooses."""

import json
import re
import signal
import socket
import struct
import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime
from http.client import HTTPConnection
from pathlib import Path

import zmq

from upgrade.installations import eventually
from upgrade.readings import PERIOD
from upgrade.released_wire import decoded, read_reports

# No frame is skipped and no neighbour given up, however busy the machine is.
_PATIENT = {"link_timeout": 4, "feed_timeout": 60, "max_backlog": 1000, "stale_seconds": 1000}
_START = datetime(2026, 3, 1, tzinfo=UTC).timestamp()


def get(address, path):
    """The status and body of an HTTP answer. The status is 0 if nobody listens yet."""
    with closing(HTTPConnection(address, timeout=30)) as connection:
        try:
            connection.request("GET", path)
            response = connection.getresponse()
        except ConnectionError:
            return 0, ""
        return response.status, response.read().decode()


def reserved(stack):
    """A loopback address whose port stays ours, and on which nobody listens yet."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


class Group:
    """The nodes of one folder of bundles. `members` gives each area's installation."""

    def __init__(self, stack, folder, members, *, is_cut=False):
        self.folder, self.members, self.nodes = folder, members, {}
        self.title = ", ".join(f"{name} {installation.name}" for name, installation in members.items())
        self._stack, self._is_cut = stack, is_cut
        self._listen = {name: f"tcp://{reserved(stack)}" for name in members}

    def config(self, name):
        return json.loads((self.folder / f"area-{name}/node.json").read_text())

    def start(self, name, *options, **environment):
        addresses = {other: self._listen[other] for other in self.config(name)["neighbours"]}
        if self._is_cut and name in "ab":
            addresses["b" if name == "a" else "a"] = f"tcp://{reserved(self._stack)}"
        links = [f"--listen={self._listen[name]}", *(f"--neighbour={one}={at}" for one, at in addresses.items())]
        if self.members[name].name == "old":
            environment["RUN_FIRST"] = f"witness.py {environment.get('RUN_FIRST', '')}"
        arguments = ["tieline-node", "run", self.folder / f"area-{name}", *links, *options]
        self.nodes[name] = self._stack.enter_context(self.members[name].start(*arguments, **environment))

    def logs(self):
        return f"Group of {self.title}\n" + "".join(f"--- {name}\n{node.stderr}" for name, node in self.nodes.items())

    def spoken(self):
        """The lines of the release at which its nodes made messages."""
        notes = [node.folder / "spoken" for node in self.nodes.values()]
        return {line for path in notes if path.exists() for line in path.read_text().split()}


class ReplayGroup(Group):
    def __init__(self, stack, folder, members, *, reports=True):
        super().__init__(stack, folder, members)
        for name in members:
            self.start(name, "--timeout=30", *["--reports=reports.pb"] * reports)

    def reports(self):
        """Each area's, once all have ended well."""
        assert [node.wait() for node in self.nodes.values()] == [0] * len(self.nodes), self.logs()
        return {name: read_reports(node.folder / "reports.pb") for name, node in self.nodes.items()}


class LiveGroup(Group):
    """Nodes that play their recording once from `start` on, and a subscriber to each."""

    def __init__(self, stack, folder, members, start, clock, settings="", *, is_cut=False):
        super().__init__(stack, folder, members, is_cut=is_cut)
        self.publications = {name: {} for name in members}  # by the number of the frame
        self.publish = {name: f"tcp://{reserved(stack)}" for name in members}
        self.http = {name: reserved(stack) for name in members}
        self._start = start
        self._sockets = {}
        self._unheard = {}  # the monitors of the subscribers that have yet to connect
        self._regroupings = None
        context = stack.enter_context(zmq.Context())
        replay = {"loop": False, "start": datetime.fromtimestamp(start, UTC).isoformat()}
        chosen = _PATIENT | dict(setting.split("=") for setting in settings.split())
        environment = {f"TIELINE_{key.upper()}": str(value) for key, value in chosen.items()}
        for name in members:
            feeds = json.dumps(self.config(name)["feeds"] | {"replay": replay})
            ports = [f"--publish={self.publish[name]}", f"--http={self.http[name]}"]
            self.start(name, *ports, TIELINE_FEEDS=feeds, RUN_FIRST="held_clock.py", CLOCK=clock, **environment)
            self._sockets[name] = stack.enter_context(self._subscriber(context, name))

    def _subscriber(self, context, name):
        subscriber = context.socket(zmq.SUB)
        subscriber.linger, subscriber.reconnect_ivl = 0, 20
        secret = (self.folder / "collector.key").read_bytes().strip()
        subscriber.curve_secretkey = secret
        subscriber.curve_publickey = zmq.curve_public(secret)
        subscriber.curve_serverkey = self.config(name)["public_keys"][name].encode()
        subscriber.subscribe(b"")
        self._unheard[name] = self._stack.enter_context(subscriber.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED))
        subscriber.connect(self.publish[name])
        return subscriber

    def has_formed(self):
        """Whether all subscribers and links are up, and every node has joined the group that it was in last time."""
        self._check()
        self._unheard = {name: monitor for name, monitor in self._unheard.items() if not monitor.poll(0)}
        if self._unheard:
            return False
        metrics = "".join(get(address, "/metrics")[1] for address in self.http.values())
        links = sum(len(self.config(name)["neighbours"]) for name in self.members) - 2 * self._is_cut
        if len(re.findall(r"^tieline_neighbour_up\S* 1", metrics, re.MULTILINE)) < links:
            return False
        before, self._regroupings = self._regroupings, re.findall(r"tieline_regroupings_total [1-9]\S*", metrics)
        return before == self._regroupings and len(before) == len(self.members)

    def has_published(self, frame):
        """Take in what has come, and say whether every area has got as far as this frame."""
        self._check()
        for name, subscriber in self._sockets.items():
            while subscriber.poll(0):
                if data := subscriber.recv():
                    one = decoded("Publication", data)
                    taken = datetime.fromisoformat(one.report.estimate.frame.time).timestamp()
                    self.publications[name][round((taken - self._start) / PERIOD)] = one
        return all(max(frames, default=-1) >= frame for frames in self.publications.values())

    def _check(self):
        for node in self.nodes.values():
            assert node.poll() is None, self.logs()
            assert '"level": "error"' not in node.stderr, self.logs()

    def stop(self):
        self._check()
        for node in self.nodes.values():
            node.poll(signal.SIGTERM)
        assert [node.wait() for node in self.nodes.values()] == [0] * len(self.nodes), self.logs()


class Stage:
    """Plays a recording to several live groups, which all see the same times."""

    def __init__(self, sites):
        self._sites = sites

    def play(self, stack, casts, last_frame, settings="", *, is_cut=False, later=0):
        """`casts` has a folder and its members for each group. The groups run on copies, until the stack closes.

        The recording starts once all links are up, at a fixed time or so many seconds `later`.
        """
        start = _START + later
        clock = Path(stack.enter_context(tempfile.TemporaryDirectory()), "clock")
        clock.write_bytes(struct.pack("dd", start - PERIOD / 2, 0))
        groups = [
            LiveGroup(stack, self._sites.copy(folder), members, start, clock, settings, is_cut=is_cut)
            for folder, members in casts
        ]
        eventually(lambda: sum(group.has_formed() for group in groups) == len(groups), groups[-1].logs, 0.1)
        with clock.open("r+b") as file:
            file.write(struct.pack("dd", start - PERIOD / 2, time.time()))
        for group in groups:
            eventually(lambda group=group: group.has_published(last_frame), group.logs)
        return groups
