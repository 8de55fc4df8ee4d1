"""The login and the certificates for a broker, from the environment and from files."""

import os
import ssl
from pathlib import Path
from typing import NamedTuple

from tieline.errors import InputError
from tieline.formats.files import read_bytes
from tieline_node.feeds.connections import describe
from tieline_node.feeds.mqtt.config import PASSWORD, USERNAME, MqttConfig


class Login(NamedTuple):
    """Either part may be absent."""

    username: str | None
    password: str | None


def login_in(path: Path) -> Login:
    """The login in a file. No error shows its content."""
    try:
        lines = read_bytes(path).decode("utf-8-sig").replace("\r\n", "\n").rstrip("\n").split("\n")
    except UnicodeError:
        raise InputError(f"{path}: a login file must be in UTF-8.") from None
    if len(lines) != 2 or not lines[0]:
        raise InputError(f"{path}: a login file has two lines, the user name and then the password.")
    return Login(*lines)


def login_of(config: MqttConfig, folder: Path) -> Login:
    """Each part from the environment if it is there, and else from the file."""
    stored = login_in(folder / config.login_file) if config.login_file else Login(None, None)
    login = Login(os.environ.get(USERNAME) or stored.username, os.environ.get(PASSWORD) or stored.password)
    if login.password and not login.username:
        raise InputError(f"{PASSWORD} is set, but there is no user name. Set {USERNAME} too.")
    return login


def tls_of(config: MqttConfig, folder: Path) -> ssl.SSLContext | None:
    """A context that checks the broker's certificate and name, or None without TLS."""
    if not config.is_encrypted:
        return None
    files = folder / (config.ca_file or "")
    try:
        context = ssl.create_default_context(cafile=files if config.ca_file else None)
        if config.cert_file and config.key_file:
            named = folder / config.cert_file, folder / config.key_file
            files = Path(" and ".join(map(str, named)))
            context.load_cert_chain(*named, password="")
    except ssl.SSLError:
        raise InputError(f"{files}: this is no PEM certificate, or no matching key without a passphrase.") from None
    except OSError as error:
        raise InputError(f"{files}: {describe(error)}.") from None
    return context
