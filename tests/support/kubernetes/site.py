"""An operator's folder and namespace."""

import json
import secrets
import shlex
import subprocess
import tempfile
from contextlib import contextmanager

from support.containers import DUMP_STORE, dumped, wait_until
from support.kubernetes.manifests import objects_in
from tieline_node.output.publication import Publication

_KINDS = "statefulsets,deployments,services,networkpolicies,poddisruptionbudgets,configmaps,secrets"


class Site:
    """`folder` is where commands run, and `files` what `tieline deploy k8s` wrote there."""

    def __init__(self, cluster, folder, namespace, files, image):
        self.cluster, self.folder, self.namespace, self.files = cluster, folder, namespace, folder / files
        self.image = image

    def run(self, line, *more, status=0):
        """A line in a shell. The manual's namespace, `tieline`, stands for this one."""
        for option in ("-n", "--namespace"):
            line = line.replace(f"{option} tieline", f"{option} {self.namespace}")
        line = " ".join([line.partition(" #")[0].strip(), *(shlex.quote(str(word)) for word in more)])
        done = subprocess.run(
            ["bash", "-c", line], cwd=self.folder, env=self.cluster.environment, capture_output=True, text=True
        )
        print(f"$ {line}\n{done.stdout[-1500:]}{done.stderr[-3000:]}")
        assert (done.returncode, "Traceback" in done.stderr) == (status, False)
        return done

    def tieline(self, *arguments, status=0):
        return self.run("tieline", *arguments, status=status)

    def write(self, *options, bundles="bundles"):
        ours = f"--image={self.image}", f"--namespace={self.namespace}", f"--prometheus={self.namespace}-monitoring"
        return self.tieline("deploy", "k8s", bundles, "--out", self.files, *ours, *options)

    def apply(self, *options, status=0):
        return self.tieline("deploy", "apply", self.files, *options, status=status)

    def kubectl(self, *arguments, **options):
        return self.cluster.kubectl(f"--namespace={self.namespace}", *arguments, **options)

    def items(self, kinds):
        return json.loads(self.kubectl("get", kinds, "--output=json"))["items"]

    def pods(self):
        """Each pod's identity, by its workload."""
        pods = [pod["metadata"] for pod in self.items("pods")]
        return {pod["labels"]["app.kubernetes.io/instance"]: pod["uid"] for pod in pods}

    def restarted_since(self, pods):
        return {name for name, identity in self.pods().items() if identity != pods.get(name)}

    @contextmanager
    def watching_pods(self):
        """Gives a list that afterwards holds every state of every pod, in order."""
        events = []
        # Without a version the server waits for its cache to catch up, which an old etcd never confirms.
        command = ["kubectl", "get", f"--raw=/api/v1/namespaces/{self.namespace}/pods?watch=true&resourceVersion=0"]
        with tempfile.TemporaryFile("w+") as file:
            with subprocess.Popen(command, env=self.cluster.environment, stdout=file) as watch:
                try:
                    yield events
                    assert watch.poll() is None
                finally:
                    watch.terminate()
            file.seek(0)
            events += [json.loads(line)["object"] for line in file if line.endswith("\n")]

    def areas(self):
        return [name for kind, name in objects_in(self.files) if kind == "StatefulSet"]

    def get(self, workload, path, port=8080):
        """The JSON at a path of a Service, as the API server passes it on, or None."""
        place = f"/api/v1/namespaces/{self.namespace}/services/{workload}:{port}/proxy{path}"
        done = self.cluster.attempt("get", f"--raw={place}")
        return None if done.returncode else json.loads(done.stdout)

    def wait_until_complete(self):
        for area in self.areas():
            wait_until(
                lambda area=area: (self.get(area, "/readyz") or {}).get("estimate") == "complete", f"{area} complete"
            )

    def stored(self):
        """For each area, the bytes of its stored publications by their number."""
        return {
            area: dumped(self.kubectl("exec", f"{area}-0", "-c", "area", "--", *DUMP_STORE)) for area in self.areas()
        }

    def publications(self):
        return {area: list(map(Publication.decoded, rows.values())) for area, rows in self.stored().items()}

    def assert_settled(self, stored_before):
        """All areas are complete, the cluster holds what the files say and no more, and no estimate is lost."""
        self.wait_until_complete()
        self.run("kubectl -n tieline diff -k", self.files)
        wanted = self.kubectl("apply", "--dry-run=client", "--output=name", "-k", self.files).split()
        present = self.kubectl("get", _KINDS, "--output=name").split()
        assert set(present) - {"configmap/kube-root-ca.crt"} == set(wanted)
        labelled = self.kubectl("get", _KINDS, "--selector=app.kubernetes.io/managed-by=tieline", "--output=name")
        assert set(labelled.split()) == set(wanted)
        workloads = sorted(name for kind, name in objects_in(self.files) if kind in ("StatefulSet", "Deployment"))
        assert sorted(self.pods()) == workloads
        assert len(self.items("pods")) == len(workloads)
        for area, rows in self.stored().items():
            assert stored_before.get(area, {}).items() <= rows.items()
            assert list(rows) == list(range(1, len(rows) + 1))


@contextmanager
def new_site(cluster, folder, files="site", image=None):
    """Its namespace is made by the first `apply`, and deleted at the end."""
    cluster.provide_volumes()
    site = Site(cluster, folder, f"tieline-test-{secrets.token_hex(3)}", files, image)
    try:
        yield site
    finally:
        for arguments in (["get", "pods,pvc"], ["logs", "--prefix", "--tail=12", "-l", "app.kubernetes.io/name"]):
            print(cluster.attempt("-n", site.namespace, *arguments).stdout)
        cluster.kubectl("delete", "namespace", site.namespace, "--ignore-not-found", "--wait=false")
