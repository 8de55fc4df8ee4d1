"""What a cluster of ours must leave as it found it."""

import json
import os
from contextlib import suppress
from pathlib import Path

from support.containers import output_of

# The one writable setting that changes by itself.
_COUNTER = "/proc/sys/kernel/ns_last_pid"


def machine_state():
    """The network, the kernel's settings, and what the Docker engine runs."""
    links = json.loads(output_of("ip", "-json", "address"))
    rules = [line.partition(" [")[0] for line in output_of("iptables-save").splitlines() if not line.startswith("#")]
    return {
        "addresses": {link["ifname"]: [one["local"] for one in link["addr_info"]] for link in links},
        "routes": output_of("ip", "route"),
        "firewall": rules,
        "containers": output_of("docker", "ps", "--all", "--quiet"),
        "networks": output_of("docker", "network", "ls", "--quiet"),
        **_sysctls(),
    }


def changes(before, after):
    """A kernel module that was loaded meanwhile brings settings of its own, which are no change."""
    return {name: (value, after.get(name)) for name, value in before.items() if after.get(name) != value}


def _sysctls():
    found = {}
    for folder, _, names in os.walk("/proc/sys"):
        for path in (Path(folder, name) for name in names):
            with suppress(OSError):
                if path.stat().st_mode & 0o600 == 0o600 and str(path) != _COUNTER:
                    found[str(path)] = path.read_text()
    return found
