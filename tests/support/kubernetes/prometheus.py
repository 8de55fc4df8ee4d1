"""The shipped files for Prometheus, and a real one in a pod that runs on them."""

import json
import re
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import yaml

from support.cases import ROOT
from support.kubernetes.cluster import cluster_tool
from support.kubernetes.manifests import objects_in

MONITORING = ROOT / "orchestrator" / "tieline_orchestrator" / "deploy" / "kubernetes" / "monitoring"


class Rules(NamedTuple):
    by_name: dict
    metrics: list


def shipped_rules():
    (group,) = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"]
    metrics = {name for rule in group["rules"] for name in re.findall(r"tieline_\w+", rule["expr"])}
    return Rules({rule["alert"]: rule for rule in group["rules"]}, sorted(metrics))


@contextmanager
def running_prometheus(site):
    """Gives a function that answers a query. It has the namespace and the labels that the site's policy admits.

    No image of Prometheus can be pulled, so the program is copied into a pod of ours.
    """
    program, cluster = Path(cluster_tool("prometheus")), site.cluster
    (peer,) = objects_in(site.files)["NetworkPolicy", "tieline-prometheus"]["spec"]["ingress"][0]["from"]
    (namespace,) = peer["namespaceSelector"]["matchLabels"].values()
    start = "until [ -e go ]; do sleep 0.2; done; exec ./prometheus --config.file=/etc/prometheus/prometheus.yaml"
    container = {
        "name": "prometheus",
        "image": site.image,
        "command": ["sh", "-c", start],
        "workingDir": "/tmp",
        "volumeMounts": [{"name": "files", "mountPath": "/etc/prometheus"}],
    }
    pod = {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "prometheus", "namespace": namespace, "labels": peer["podSelector"]["matchLabels"]},
        "spec": {
            "serviceAccountName": "prometheus",
            "terminationGracePeriodSeconds": 1,
            "containers": [container],
            "volumes": [{"name": "files", "configMap": {"name": "prometheus"}}],
        },
    }

    def kubectl(*arguments, **options):
        return cluster.kubectl(f"--namespace={namespace}", *arguments, **options)

    def query(expression):
        place = f"/api/v1/namespaces/{namespace}/pods/prometheus:9090/proxy/api/v1/query?query={quote(expression)}"
        done = cluster.attempt("get", f"--raw={place}")
        return [] if done.returncode else json.loads(done.stdout)["data"]["result"]

    kubectl("create", "namespace", namespace)
    try:
        kubectl("create", "serviceaccount", "prometheus")
        kubectl("create", "clusterrole", namespace, "--verb=list,watch", "--resource=services")
        rights = f"--clusterrole={namespace}", f"--serviceaccount={namespace}:prometheus"
        kubectl("create", "clusterrolebinding", namespace, *rights)
        kubectl("create", "configmap", "prometheus", f"--from-file={site.files / 'monitoring'}")
        cluster.create(pod)
        kubectl("wait", "pod/prometheus", "--for=condition=Ready", "--timeout=180s")
        with program.open("rb") as file:
            kubectl(
                "exec", "-i", "prometheus", "--", "sh", "-c", "cat >prometheus; chmod +x prometheus; >go", stdin=file
            )
        yield query
    finally:
        print(cluster.attempt("logs", f"--namespace={namespace}", "prometheus", "--tail=10").stdout)
        everything = (f"{kind}/{namespace}" for kind in ("namespace", "clusterrole", "clusterrolebinding"))
        cluster.kubectl("delete", *everything, "--ignore-not-found", "--wait=false")
