"""The files that a test cluster's daemons start from. One key opens everything: this is no model for a real one."""

import hashlib
import io
import json
import platform
import re
import shutil
import tarfile

from support.containers import output_of

NODE, PODS, SERVICES = "10.201.0.1", "10.201.0.0/24", "10.202.0.0/24"
SANDBOX = "localhost/sandbox:1"


def write_configuration(state, tools, cgroup):
    _certificates(state)
    _sandbox_image(state / "sandbox.tar")
    (state / "cni").mkdir()
    bridge = {"type": "bridge", "bridge": "pods", "isDefaultGateway": True, "hairpinMode": True}
    documents = {
        "kubeconfig": _kubeconfig(state),
        "kubelet.json": _kubelet(state, cgroup),
        "proxy.json": _proxy(state),
        "cni/pods.conflist": {
            "cniVersion": "1.0.0",
            "name": "pods",
            "plugins": [bridge | {"ipam": {"type": "host-local", "subnet": PODS}}],
        },
    }
    for name, document in documents.items():
        (state / name).write_text(json.dumps(document))
    (state / "Corefile").write_text(
        f". {{\nbind {NODE}\nkubernetes cluster.local {{\nkubeconfig {state / 'kubeconfig'} test\n}}\n}}\n"
    )
    (state / "containerd.toml").write_text(
        f"""
        version = 2
        root = "{state / "containerd"}"
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "{SANDBOX}"
        restrict_oom_score_adj = true
        cni = {{ bin_dir = "{next(tools.rglob("host-local")).parent}", conf_dir = "{state / "cni"}" }}
        """
    )


def _certificates(state):
    def certify(name, subject, *options):
        key, certificate = state / f"{name}.key", state / f"{name}.crt"
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-days", "2", "-subj", subject]
        output_of(*request, "-keyout", key, "-out", certificate, *options)

    certify("ca", "/CN=tieline-tests")
    names = f"subjectAltName=DNS:node,IP:{NODE},IP:{SERVICES.replace('0/24', '1')}"
    signed = ["-CA", state / "ca.crt", "-CAkey", state / "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify("admin", "/O=system:masters/CN=admin", *signed, "-addext", names)


def _kubeconfig(state):
    server = {"server": f"https://{NODE}:6443", "certificate-authority": str(state / "ca.crt")}
    user = {"client-certificate": str(state / "admin.crt"), "client-key": str(state / "admin.key")}
    return {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": user}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }


def _kubelet(state, cgroup):
    return {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "authentication": {"x509": {"clientCAFile": str(state / "ca.crt")}},
        "tlsCertFile": str(state / "admin.crt"),
        "tlsPrivateKeyFile": str(state / "admin.key"),
        "clusterDNS": [NODE],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "cgroupRoot": f"/{cgroup}",
        "failCgroupV1": False,
        "failSwapOn": False,
        "volumePluginDir": str(state / "plugins"),
        # It must neither change the machine's settings nor need the right to raise its own priority.
        "protectKernelDefaults": True,
        "oomScoreAdj": 0,
        # An image that was collected could not be pulled again.
        "imageGCHighThresholdPercent": 100,
        "evictionHard": dict.fromkeys(("memory.available", "nodefs.available", "imagefs.available"), "64Mi"),
    }


def _proxy(state):
    return {
        "apiVersion": "kubeproxy.config.k8s.io/v1alpha1",
        "kind": "KubeProxyConfiguration",
        "clientConnection": {"kubeconfig": str(state / "kubeconfig")},
        "clusterCIDR": PODS,
        "oomScoreAdj": 0,
        # Zero leaves each as it is. The table's size is the whole machine's.
        "conntrack": {"maxPerCore": 0, "tcpEstablishedTimeout": "0s", "tcpCloseWaitTimeout": "0s"},
    }


def _sandbox_image(path):
    """What holds a pod's namespaces open need only sleep, so it is this machine's `sleep` with its libraries."""
    program, layer = shutil.which("sleep"), io.BytesIO()
    with tarfile.open(fileobj=layer, mode="w", dereference=True) as files:
        for file in (program, *re.findall(r"/\S+", output_of("ldd", program))):
            files.add(file)
    config = {
        "os": "linux",
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()],
        "config": {"Entrypoint": [program, "infinity"], "User": "65535"},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer.getvalue()).hexdigest()}"]},
    }
    parts = {
        "layer.tar": layer.getvalue(),
        "config.json": json.dumps(config).encode(),
        "manifest.json": json.dumps(
            [{"Config": "config.json", "RepoTags": [SANDBOX], "Layers": ["layer.tar"]}]
        ).encode(),
    }
    with tarfile.open(path, "w") as archive:
        for name, content in parts.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
