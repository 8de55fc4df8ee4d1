"""Talking to one namespace of a cluster through the user's own kubectl."""

import json
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import yaml

from tieline.errors import InputError, listed
from tieline_node.terminal import note
from tieline_orchestrator.deploy.kubernetes.names import NAME, Manifest, reference

_RESTRICTED = {"pod-security.kubernetes.io/enforce": "restricted"}


class KubectlError(InputError):
    """kubectl or the cluster refused something."""

    @property
    def is_forbidden(self) -> bool:
        """Whether the user lacks a right."""
        return "forbidden" in str(self).lower()


def _run(arguments: Sequence[str], given: str = "", into: IO[bytes] | None = None) -> str:
    if not shutil.which("kubectl"):
        raise InputError("This needs the `kubectl` command, which is not on the PATH.")
    done = subprocess.run(
        ["kubectl", *arguments],
        input=given.encode(),
        stdout=into or subprocess.PIPE,
        stderr=subprocess.PIPE,
        check=False,
    )
    if done.returncode:
        # A refused change is first repeated whole, and may hold a secret key.
        lines = [line for line in done.stderr.decode(errors="replace").splitlines() if not line.startswith("{")]
        raise KubectlError("kubectl: " + "\n".join(lines[-8:]))
    return (done.stdout or b"").decode()


@dataclass(frozen=True)
class Kubectl:
    """Each method raises KubectlError if it is refused."""

    namespace: str
    context: str | None

    def run(self, *arguments: str, given: str = "", into: IO[bytes] | None = None) -> str:
        """A command's output, unless that goes `into` a file."""
        context = [f"--context={self.context}"] if self.context else []
        return _run([*context, f"--namespace={self.namespace}", *arguments], given, into)

    def found(self, *kinds: str) -> dict[str, Manifest]:
        """The objects of these kinds that are labelled as Tieline's, by their reference."""
        items = json.loads(self.run("get", ",".join(kinds), f"--selector={NAME}=tieline", "--output=json"))["items"]
        return {reference(item): item for item in items}

    def apply(self, objects: Sequence[Mapping[str, object]], *options: str) -> None:
        """Create or change objects."""
        if objects:
            document = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
            self.run("apply", "--filename=-", *options, given=document)

    def ensure_namespace(self) -> None:
        """Make the namespace if it is missing. A user who may not look is taken to have been given one."""
        try:
            missing = not self.run("get", "namespace", self.namespace, "--ignore-not-found", "--output=name")
        except KubectlError as error:
            if not error.is_forbidden:
                raise
        else:
            if missing:
                metadata = {"name": self.namespace, "labels": _RESTRICTED | {NAME: "tieline"}}
                self.apply([{"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}])
                note(f"Made the namespace {self.namespace}, with the restricted profile.")


def opened_site(folder: Path, namespace: str | None, context: str | None) -> tuple[Kubectl, list[Manifest]]:
    """The way to a kustomization's namespace, and its objects."""
    # kubectl would take a name that is no folder for a repository to download.
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Write it with `tieline deploy k8s`.")
    objects = [one for one in yaml.safe_load_all(_run(["kustomize", str(folder.absolute())])) if one]
    if not any(one["kind"] == "StatefulSet" and is_tielines(one) for one in objects):
        raise InputError(f"{folder}: there is no area in this kustomization. Write it with `tieline deploy k8s`.")
    named = sorted({one["metadata"].get("namespace") for one in objects} - {None})
    if len(choices := {str(name) for name in (*named, namespace) if name}) > 1:
        raise InputError(f"{folder} is for the namespace {listed(named)}. Give it one, and no other with --namespace.")
    if not choices:
        raise InputError(f"{folder} names no namespace. Add --namespace, here or to `tieline deploy k8s`.")
    return Kubectl(choices.pop(), context), objects


def is_tielines(manifest: Manifest) -> bool:
    """False for what an overlay has added."""
    return bool(manifest["metadata"].get("labels", {}).get(NAME) == "tieline")
