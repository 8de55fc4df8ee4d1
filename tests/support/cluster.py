"""A stand-in for a Kubernetes cluster, which starts containers from rendered manifests and from nothing else.

It follows commands, environment, security contexts, volumes, init containers, probes and Service names.
It neither schedules nor enforces NetworkPolicies.
"""

import base64
import os
import socket
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import kubernetes_validate
import yaml
from testcontainers.core.container import DockerContainer
from testcontainers.core.network import Network

from support.containers import http_get, output_of, tool, wait_until


def validate(resources, versions=("1.29", "1.37")):
    for resource in resources:
        for version in versions:
            kubernetes_validate.validate(resource, version, strict=True)


def rendered(folder):
    """A kustomization's resources, which must be valid."""
    resources = list(yaml.safe_load_all(output_of(tool("kubectl"), "kustomize", folder)))
    validate(resources)
    return resources


class Cluster:
    def __init__(self, resources, scratch):
        self._resources = {(one["kind"], one["metadata"]["name"]): one for one in resources}
        self._scratch, self._stack, self._containers = scratch, ExitStack(), {}
        self._controllers = {
            name: one["spec"] for (kind, name), one in self._resources.items() if kind in ("StatefulSet", "Deployment")
        }

    def __enter__(self):
        with ExitStack() as stack:
            self._network = stack.enter_context(Network(docker_network_kw={"internal": True}))
            stack.callback(self._remove_all)
            for name in self._controllers:
                self.start(name)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _remove_all(self):
        for name, container in self._containers.items():
            print(f"--- {name}\n{container.get_wrapped_container().logs(tail=25).decode()}")
            container.stop()

    def container(self, name):
        return self._containers[name].get_wrapped_container()

    def address(self, name):
        container = self.container(name)
        container.reload()
        assert container.status == "running", container.logs().decode()
        return container.attrs["NetworkSettings"]["Networks"][self._network.name]["IPAddress"]

    def claim(self, name, volume):
        return self._scratch / f"{volume}-{name}-0"

    def start(self, name):
        """Make a pod. Only its claimed volumes are those of the one before."""
        controller = self._controllers[name]
        pod = controller["template"]["spec"]
        group = pod["securityContext"]["fsGroup"]
        volumes = {volume["name"]: self._volume(volume, group) for volume in pod.get("volumes", ())}
        for claim in controller.get("volumeClaimTemplates", ()):
            volumes[claim["metadata"]["name"]] = folder = self.claim(name, claim["metadata"]["name"])
            folder.mkdir(exist_ok=True)
            _share(folder, 0o2770, group)
        for spec in pod.get("initContainers", ()):
            with self._container(pod, spec, volumes, []) as container:
                ended = container.get_wrapped_container()
                assert ended.wait(timeout=120)["StatusCode"] == 0, ended.logs().decode()
        (spec,) = pod["containers"]
        self._containers[name] = self._container(pod, spec, volumes, self._service_names(name))
        self._containers[name].start()

    def delete(self, name, signal="SIGTERM"):
        """End a pod, and return its exit status."""
        self.container(name).kill(signal)
        status = self.container(name).wait(timeout=30)["StatusCode"]
        self._containers.pop(name).stop()
        return status

    def cut_off(self, name):
        self._network._network.disconnect(self.container(name))

    def reconnect_elsewhere(self, name):
        """Docker gives out the lowest free address, so another container takes the old one first."""
        image = self._spec(name)["image"]
        with DockerContainer(image, command=["sleep", "600"], network=self._network):
            self._network.connect(self.container(name).id, self._service_names(name))

    def wait_for_probes(self, *names):
        for name in names or self._controllers:
            spec = self._spec(name)
            for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
                if kind in spec:
                    wait_until(lambda name=name, probe=spec[kind]: self._passes(name, probe), f"{name}'s {kind}")

    def port(self, name, port):
        return next(
            one["containerPort"] for one in self._spec(name)["ports"] if port in (one["name"], one["containerPort"])
        )

    def _spec(self, name):
        return self._controllers[name]["template"]["spec"]["containers"][0]

    def _passes(self, name, probe):
        if request := probe.get("httpGet"):
            return http_get(self.address(name), self.port(name, request["port"]), request["path"])
        place = self.address(name), self.port(name, probe["tcpSocket"]["port"])
        with suppress(OSError), socket.create_connection(place, 5):
            return True
        return False

    def _service_names(self, name):
        labels, names = self._controllers[name]["template"]["metadata"]["labels"], []
        for (kind, service), resource in self._resources.items():
            if kind == "Service" and resource["spec"]["selector"].items() <= labels.items():
                # There is no proxy here to change a port's number.
                assert all(self.port(name, port["targetPort"]) == port["port"] for port in resource["spec"]["ports"])
                names.append(service)
        return names

    def _container(self, pod, spec, volumes, aliases):
        security = pod["securityContext"] | spec["securityContext"]
        return DockerContainer(
            spec["image"],
            env={variable["name"]: variable["value"] for variable in spec.get("env", ())},
            volumes=[
                (str(volumes[mount["name"]]), mount["mountPath"], "ro" if mount.get("readOnly") else "rw")
                for mount in spec.get("volumeMounts", ())
            ],
            network=self._network,
            network_aliases=aliases,
            entrypoint=spec["command"],
            user=f"{security['runAsUser']}:{security['runAsGroup']}",
            group_add=[security["fsGroup"]],
            read_only=security["readOnlyRootFilesystem"],
            cap_drop=security["capabilities"]["drop"],
            security_opt=[] if security["allowPrivilegeEscalation"] else ["no-new-privileges"],
            healthcheck={"test": ["NONE"]},
            dns=["127.0.0.1"],
        )

    def _volume(self, volume, group):
        """Files are links into a hidden folder, as the kubelet lays them out."""
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        if "emptyDir" in volume:
            _share(folder, 0o2777, group)
            return folder
        for source in volume["projected"]["sources"] if "projected" in volume else [volume]:
            given = source.get("configMap") or source["secret"]
            content = self._content(
                *(("Secret", given["secretName"]) if "secret" in source else ("ConfigMap", given["name"]))
            )
            for item in given.get("items") or [{"key": key, "path": key} for key in content]:
                path = folder / "..data" / item["path"]
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content[item["key"]])
                _share(path, given.get("defaultMode", 0o644), group)
        for entry in (folder / "..data").iterdir():
            (folder / entry.name).symlink_to(entry.relative_to(folder))
        for path in filter(Path.is_dir, [folder, *folder.rglob("*")]):
            _share(path, 0o755, group)
        return folder

    def _content(self, kind, name):
        resource = self._resources[kind, name]
        encoded, texts = ("data", "stringData") if kind == "Secret" else ("binaryData", "data")
        content = {key: base64.b64decode(value) for key, value in resource.get(encoded, {}).items()}
        return content | {key: text.encode() for key, text in resource.get(texts, {}).items()}


def _share(path, mode, group):
    """Give a file to the pod's group. Only root can, so for others everybody gets the group's rights."""
    if os.geteuid() == 0:
        os.chown(path, 0, group)
    path.chmod(mode if os.geteuid() == 0 else mode | (mode >> 3 & 7))
