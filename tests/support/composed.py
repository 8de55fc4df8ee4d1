"""The containers of a Compose file, to be stopped and cut off one by one."""

import json
from contextlib import contextmanager

from support.containers import DUMP_STORE, compose_command, dumped, http_get, output_of, wait_until


class Containers:
    """Each is named by its service."""

    def __init__(self, identities):
        found = json.loads(output_of("docker", "inspect", *identities))
        self._identities = {one["Config"]["Labels"]["com.docker.compose.service"]: one["Id"] for one in found}
        (self._network,) = found[0]["NetworkSettings"]["Networks"]
        for name in self._identities.keys() - {"simulator", "broker"}:  # which have no health checks
            self._wait_until_ready(name)

    def address(self, name):
        return self._facts(name)["NetworkSettings"]["Networks"][self._network]["IPAddress"]

    def process(self, name):
        return self._facts(name)["State"]["Pid"]

    def stored(self, name):
        return dumped(output_of("docker", "exec", self._identities[name], *DUMP_STORE))

    def stop(self, name, signal="SIGTERM"):
        """Returns its exit status."""
        output_of("docker", "update", "--restart=no", self._identities[name])
        output_of("docker", "kill", f"--signal={signal}", self._identities[name])
        return int(output_of("docker", "wait", self._identities[name]))

    def start(self, name):
        output_of("docker", "start", self._identities[name])
        self._wait_until_ready(name)

    def cut_off(self, name):
        output_of("docker", "network", "disconnect", self._network, self._identities[name])

    def reconnect_elsewhere(self, name):
        """Docker gives out the lowest free address, so another container takes the old one first."""
        options = "--detach", "--rm", f"--network={self._network}"
        other = output_of("docker", "run", *options, self._facts(name)["Image"], "sleep", "600").strip()
        try:
            output_of("docker", "network", "connect", f"--alias={name}", self._network, self._identities[name])
        finally:
            output_of("docker", "rm", "--force", other)

    def _facts(self, name):
        return json.loads(output_of("docker", "inspect", self._identities[name]))[0]

    def _wait_until_ready(self, name):
        wait_until(lambda: http_get(self.address(name), 8080, "/readyz"), f"{name} to be ready")


@contextmanager
def composed(file):
    compose = compose_command(file)
    try:
        output_of(*compose, "up", "-d")
        yield Containers(output_of(*compose, "ps", "-q").split())
    finally:
        print(output_of(*compose, "logs", "--tail=20"))
        output_of(*compose, "down", "--volumes")
