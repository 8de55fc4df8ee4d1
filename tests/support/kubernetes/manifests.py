"""Reading what `tieline deploy k8s` wrote, without a cluster."""

import kubernetes_validate
import yaml


def validate(resources, versions=("1.29", "1.37")):
    for resource in resources:
        for version in versions:
            kubernetes_validate.validate(resource, version, strict=True)


def objects_in(folder):
    """By kind and name, those that a kustomization lists."""
    files = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    found = [one for name in files for one in yaml.safe_load_all((folder / name).read_text())]
    return {(one["kind"], one["metadata"]["name"]): one for one in found}
