"""A node's MQTT settings as they are in a container."""

from pathlib import Path
from typing import NamedTuple

from tieline.formats.files import read_bytes
from tieline_node.feeds.mqtt.config import MqttConfig
from tieline_node.feeds.mqtt.credentials import login_in, tls_of
from tieline_orchestrator.deploy.workload import SECRETS

# What each setting's file is called there.
_PUBLIC = {"ca_file": "mqtt-ca.pem", "cert_file": "mqtt-cert.pem"}
_SECRET = {"login_file": "mqtt-login", "key_file": "mqtt-key.pem"}


class MountedBroker(NamedTuple):
    """The settings, and the files that they now name."""

    config: MqttConfig | None
    files: dict[str, bytes]
    secrets: dict[str, bytes]


def mounted(config: MqttConfig | None, folder: Path) -> MountedBroker:
    """The files are checked here, where a fault is easier to mend than in a container."""
    if config is None:
        return MountedBroker(None, {}, {})
    tls_of(config, folder)
    if config.login_file:
        login_in(folder / config.login_file)
    paths: dict[str, str] = {}
    files, secrets = dict[str, bytes](), dict[str, bytes]()
    for names, contents, prefix in ((_PUBLIC, files, ""), (_SECRET, secrets, f"{SECRETS}/")):
        for setting, name in names.items():
            if path := getattr(config, setting):
                paths[setting], contents[name] = prefix + name, read_bytes(folder / path)
    # One PEM file often holds a certificate and its key, which must not end up among the public files.
    if b"PRIVATE KEY" in files.get(name := _PUBLIC["cert_file"], b""):
        paths["cert_file"], secrets[name] = f"{SECRETS}/{name}", files.pop(name)
    return MountedBroker(config.model_copy(update=paths), files, secrets)
