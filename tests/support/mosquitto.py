"""A real broker on loopback, with TLS and a login if asked, and a client for the other side of it."""

import getpass
import json
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from threading import Event

import paho.mqtt.client as paho

from support.containers import output_of, require
from support.relay import HOST, free_port
from support.running import eventually

USER, PASSWORD = "estimator", "pä$$ word"


def certificate(folder, name, subject=f"IP:{HOST}"):
    """A self-signed one, as NAME.pem and NAME.key."""
    key, pem = folder / f"{name}.key", folder / f"{name}.pem"
    arguments = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    arguments += ["-days", "2", "-subj", f"/CN={name}", "-addext", f"subjectAltName={subject}"]
    subprocess.run([*arguments, "-keyout", key, "-out", pem], check=True, capture_output=True)
    return pem


def _program():
    found = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    require(found, "mosquitto is not installed; scripts/install-broker installs it")
    return found


def _secured(folder, seen_as, subject):
    """Write broker.pem, login and the broker's own files, and return its settings for them."""
    _program()
    certificate(folder, "broker", subject)
    (folder / "login").write_text(f"{USER}\n{PASSWORD}\n", encoding="utf-8")
    subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "passwords", USER, PASSWORD], check=True)
    return [f"certfile {seen_as}/broker.pem", f"keyfile {seen_as}/broker.key", f"password_file {seen_as}/passwords"]


@contextmanager
def broker_image(folder, host):
    """An image of this machine's mosquitto, with TLS for `host` on port 8883. `folder` gets broker.pem and login."""
    name, root = f"tieline-broker:{secrets.token_hex(4)}", folder / "root"
    root.mkdir(parents=True)
    (root / "mosquitto.conf").write_text("\n".join(["listener 8883", *_secured(folder, "", f"DNS:{host}"), ""]))
    for file in ("broker.pem", "broker.key", "passwords"):
        shutil.copyfile(folder / file, root / file)
    for path in [_program(), *re.findall(r"(/\S+) \(0x", output_of("ldd", _program()))]:
        (copy := root / path.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    output_of("tar", "--mode=a+rX", "-C", root, "-cf", folder / "root.tar", ".")
    start = f"CMD {json.dumps([_program(), '-c', '/mosquitto.conf'])}"
    output_of("docker", "import", f"--change={start}", "--change=USER 10002", folder / "root.tar", name)
    try:
        yield name
    finally:
        output_of("docker", "rmi", name)


class Mosquitto:
    """With `secure`, `ca_file` vouches for it, and it wants the login that is in `login_file`."""

    def __init__(self, folder, *settings, secure=False):
        self.port, self._folder, self._process = free_port(), folder, None
        self.address, self.ca_file, self.login_file = f"mqtt{'s' * secure}://{HOST}:{self.port}", None, None
        lines = [f"user {getpass.getuser()}", f"listener {self.port} {HOST}", f"allow_anonymous {not secure}".lower()]
        if secure:
            self.ca_file, self.login_file = folder / "broker.pem", folder / "login"
            lines += _secured(folder, folder, f"IP:{HOST}")
        (folder / "mosquitto.conf").write_text("\n".join([*lines, "max_queued_messages 0", *settings, ""]))

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with (self._folder / "mosquitto.log").open("ab") as log:
            self._process = subprocess.Popen([_program(), "-c", self._folder / "mosquitto.conf"], stderr=log)
        eventually(self._listens)

    def _listens(self):
        assert self._process.poll() is None, (self._folder / "mosquitto.log").read_text()
        with socket.socket() as sock:
            return not sock.connect_ex((HOST, self.port))

    def stop(self):
        self._process.kill()
        self._process.wait()

    @contextmanager
    def paused(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    @contextmanager
    def client(self, topic="nothing"):
        """A client that comes back with the broker, and gathers the JSON of a topic in `received`."""
        client, subscribed = paho.Client(paho.CallbackAPIVersion.VERSION2), Event()
        if self.ca_file:
            client.tls_set(str(self.ca_file))
            client.username_pw_set(USER, PASSWORD)
        client.received = []
        client.on_connect = lambda *_: client.subscribe(topic)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: client.received.append(json.loads(message.payload))
        client.reconnect_delay_set(1, 1)
        client.connect(HOST, self.port)
        client.loop_start()
        try:
            assert subscribed.wait(60)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()
