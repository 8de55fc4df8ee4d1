"""The cluster that the tests use: one that they start themselves, or the one in TIELINE_KUBECONFIG."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from support.containers import output_of, require, wait_until
from support.kubernetes.configuration import NODE, SERVICES, write_configuration
from support.kubernetes.machine import changes, machine_state

# A new machine builds the images within the first test.
NEEDS_CLUSTER = [pytest.mark.cluster, pytest.mark.timeout(2400)]
TOOLS = Path(os.environ.get("TIELINE_CLUSTER_TOOLS", "/opt/tieline-cluster"))
_INSTALL = "scripts/install-cluster-tools installs it"
_DAEMONS = "etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kube-proxy", "coredns"
_SPARE_VOLUMES = 12


def cluster_tool(name):
    found = shutil.which(name, path=os.pathsep.join([str(TOOLS / "bin"), os.environ["PATH"]]))
    require(found, f"{name} is not installed; {_INSTALL}")
    return found


class Cluster:
    """Everything goes through kubectl. With `environment`, that and `tieline` reach this cluster and no other."""

    def __init__(self, kubeconfig, kubectl, scratch):
        path = os.pathsep.join([str(Path(kubectl).parent), str(Path(sys.executable).parent), os.environ["PATH"]])
        self.environment = os.environ | {"PATH": path, "KUBECONFIG": str(kubeconfig)}
        self.environment["KUBECACHEDIR"] = str(scratch / "cache")
        self.beside_kubectl = []  # put before a command, it gives that the loopback on which kubectl listens

    def kubectl(self, *arguments, **options):
        return output_of("kubectl", *arguments, env=self.environment, **options)

    def attempt(self, *arguments, **options):
        """A kubectl command that may fail."""
        command = ["kubectl", *map(str, arguments)]
        return subprocess.run(command, env=self.environment, capture_output=True, text=True, check=False, **options)

    def create(self, *objects):
        self.kubectl("create", "-f", "-", input=json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))

    def image(self, variable, build):
        """The name of an image that pods can run. For a cluster that is not ours, the user has put it there."""
        require(os.environ.get(variable), f"set {variable} to an image that the cluster in TIELINE_KUBECONFIG has")
        return os.environ[variable]

    def provide_volumes(self):
        """Its default StorageClass does that."""


class OwnCluster(Cluster):
    """One node, in namespaces of the kernel that hold nothing else."""

    def __init__(self, state, init):
        self._state, self._loaded = state, set()
        self._inside = ["nsenter", f"--target={init}", "--net", "--mount", "--pid", "--ipc", "--uts"]
        kubectl = state / "bin" / "kubectl"
        kubectl.parent.mkdir()
        kubectl.write_text(f'#!/bin/sh\nexec nsenter --target={init} --net {cluster_tool("kubectl")} "$@"\n')
        kubectl.chmod(0o755)
        super().__init__(state / "kubeconfig", kubectl, state)
        self.beside_kubectl, self.daemons = self._inside[:3], {}

    def start(self):
        state = self._state
        kubeconfig, ca, certificate, key = (state / name for name in ("kubeconfig", "ca.crt", "admin.crt", "admin.key"))
        alone = [f"--kubeconfig={kubeconfig}", "--leader-elect=false", "--secure-port=0"]
        self._start("containerd", f"--config={state / 'containerd.toml'}")
        self._start("etcd", f"--data-dir={state / 'etcd'}", "--unsafe-no-fsync")
        self._start(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            f"--advertise-address={NODE}",
            f"--service-cluster-ip-range={SERVICES}",
            "--authorization-mode=RBAC",
            f"--client-ca-file={ca}",
            *(f"--{option}={certificate}" for option in ("tls-cert-file", "kubelet-client-certificate")),
            *(f"--{option}={key}" for option in ("tls-private-key-file", "kubelet-client-key")),
            *(f"--service-account-{option}={key}" for option in ("key-file", "signing-key-file")),
            "--service-account-issuer=https://kubernetes.default.svc",
            "--kubelet-preferred-address-types=InternalIP",
        )
        self._wait_for("get", "--raw=/readyz")
        self._import(["cat", state / "sandbox.tar"])
        self._start(
            "kube-controller-manager",
            *alone,
            f"--root-ca-file={ca}",
            f"--service-account-private-key-file={key}",
            f"--flex-volume-plugin-dir={state / 'plugins'}",
        )
        self._start("kube-scheduler", *alone)
        self._start("kubelet", f"--config={state / 'kubelet.json'}", f"--kubeconfig={kubeconfig}", f"--node-ip={NODE}")
        self._start("coredns", f"-conf={state / 'Corefile'}")
        self._wait_for("wait", "node/node", "--for=condition=Ready", "--timeout=5s")
        self._start("kube-proxy", f"--config={state / 'proxy.json'}")
        self._wait_for("get", "serviceaccount/default")
        default = {"name": "local", "annotations": {"storageclass.kubernetes.io/is-default-class": "true"}}
        self.create(
            {
                "apiVersion": "storage.k8s.io/v1",
                "kind": "StorageClass",
                "metadata": default,
                "provisioner": "kubernetes.io/no-provisioner",
            }
        )

    def image(self, variable, build):
        if (name := os.environ.get(variable) or build()) not in self._loaded:
            self._import(["docker", "save", name])
            self._loaded.add(name)
        return name

    def provide_volumes(self):
        """Nothing provisions them here, and one that has been claimed is not used again."""
        phases = self.kubectl("get", "persistentvolumes", "--output=jsonpath={.items[*].status.phase}").split()
        if wanting := _SPARE_VOLUMES - phases.count("Available"):
            self.create(*(self.volume() for _ in range(wanting)))

    def volume(self, storage_class="local", source="local"):
        """A volume of 10Gi on a folder of root's. The kubelet gives a pod a `local` one, but no `hostPath`."""
        folder = Path(tempfile.mkdtemp(prefix="volume-", dir=self._state))
        folder.chmod(0o755)
        here = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]}
        spec = {
            "storageClassName": storage_class,
            "capacity": {"storage": "10Gi"},
            "accessModes": ["ReadWriteOnce"],
            source: {"path": str(folder)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [here]}},
        }
        return {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"generateName": "volume-"}, "spec": spec}

    def _start(self, name, *arguments):
        # No proxy setting or kubeconfig of the user's gets in.
        environment = {"PATH": os.environ["PATH"], "HOME": str(self._state)}
        with (self._state / f"{name}.log").open("w") as log:
            self.daemons[name] = subprocess.Popen(
                [*self._inside, cluster_tool(name), *arguments],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _wait_for(self, *arguments):
        def succeeds():
            for name, daemon in self.daemons.items():
                assert daemon.poll() is None, f"{name} ended:\n{(self._state / f'{name}.log').read_text()[-3000:]}"
            return self.attempt(*arguments).returncode == 0

        wait_until(succeeds, f"kubectl {' '.join(arguments)}")

    def _import(self, command):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as source:
            ours = "--address=/run/containerd/containerd.sock"  # /run is our own in there
            output_of(*self._inside, "ctr", ours, "--namespace=k8s.io", "images", "import", "-", stdin=source.stdout)
        assert source.returncode == 0


def named_kubeconfig():
    """The file in TIELINE_KUBECONFIG, if any. KUBECONFIG and the default file may lead to a cluster that matters."""
    if not (given := os.environ.get("TIELINE_KUBECONFIG")):
        return None
    if not (path := Path(given).resolve()).is_file():
        pytest.fail(f"TIELINE_KUBECONFIG: there is no file {given}")
    if (default := Path.home() / ".kube" / "config").exists() and path.samefile(default):
        pytest.fail("TIELINE_KUBECONFIG names the default kubeconfig. Export the test cluster's to a file of its own.")
    return path


@contextmanager
def running_cluster():
    with tempfile.TemporaryDirectory(prefix="tieline-cluster-") as scratch:
        if kubeconfig := named_kubeconfig():
            yield Cluster(kubeconfig, shutil.which("kubectl") or cluster_tool("kubectl"), Path(scratch))
            return
        _require_means()
        before = machine_state()
        with _own_cluster(Path(scratch)) as cluster:
            yield cluster
        assert changes(before, machine_state()) == {}


def _require_means():
    otherwise = "or name another cluster in TIELINE_KUBECONFIG"
    require(sys.platform == "linux" and os.geteuid() == 0, f"starting a cluster needs root on Linux; {otherwise}")
    for name in (*_DAEMONS, "kubectl", "containerd", "ctr", "runc", "iptables", "ip", "nsenter", "openssl"):
        cluster_tool(name)
    require(shutil.which("docker"), "there is no Docker engine to build the images")
    require(Path("/sys/fs/cgroup/cpuset").is_dir(), f"starting a cluster needs cgroup v1; {otherwise}")


@contextmanager
def _own_cluster(state):
    cgroup = f"tieline-{secrets.token_hex(4)}"
    write_configuration(state, TOOLS, cgroup)
    isolated = ["unshare", "--net", "--mount", "--pid", "--ipc", "--uts", "--fork", "--kill-child", "--mount-proc"]
    script = ["bash", Path(__file__).with_name("isolate.sh"), state, NODE, SERVICES]
    with ExitStack() as stack:
        stack.enter_context(_cgroups(cgroup))
        # The pipe also closes if this process is killed, so the cluster never outlives it.
        holder = stack.enter_context(
            subprocess.Popen(
                [*isolated, *script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
        )
        assert holder.stdout.readline() == b"ready\n", "the namespaces could not be made"
        (init,) = psutil.Process(holder.pid).children()
        cluster = OwnCluster(state, init.pid)
        try:
            cluster.start()
            yield cluster
        finally:
            holder.stdin.close()
            for daemon in cluster.daemons.values():
                daemon.wait(120)


@contextmanager
def _cgroups(name):
    """The pods' cgroup in each hierarchy, which is all that the namespaces do not take with them."""
    hierarchies = output_of("findmnt", "--raw", "--noheadings", "--output=TARGET", "--types=cgroup,cgroup2").split()
    roots = [Path(hierarchy, name) for hierarchy in hierarchies]

    def removed():
        for root in roots:
            for folder, _, _ in os.walk(root, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()
        return not any(root.exists() for root in roots)

    try:
        for root in roots:
            root.mkdir()
            for file in (root / "cpuset.cpus", root / "cpuset.mems"):
                if file.exists():
                    file.write_text((root.parent / file.name).read_text())
        yield
    finally:
        wait_until(removed, "the cluster's cgroups to empty")
