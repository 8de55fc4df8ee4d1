"""`tieline deploy`."""

from pathlib import Path
from shlex import quote
from typing import Annotated

import typer

from tieline_node.terminal import note, pairs
from tieline_orchestrator.commands import options
from tieline_orchestrator.runtimes.kinds import IMAGE

deploy = typer.Typer(help="Run each area in a container.", no_args_is_help=True, rich_markup_mode=None)

_Bundles = Annotated[
    Path, typer.Argument(metavar="DIR", help="A folder written by `tieline-node init` or by `tieline split`.")
]
_Neighbour = Annotated[
    list[str] | None,
    typer.Option(metavar="AREA=ADDRESS", help="Where a neighbour is whose bundle is not in DIR; may repeat."),
]
_Collector = Annotated[bool, typer.Option(help="Also run `tieline watch`, which gets the model of every bundle.")]
_Simulate = Annotated[
    str | None,
    typer.Option(
        metavar="'GRID OPTIONS'", help="Also run `tieline simulate` with these, in place of the real devices."
    ),
]
_Site = Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `deploy k8s`, or an overlay on one.")]
_Namespace = Annotated[str | None, typer.Option("--namespace", "-n", metavar="NAME", help="The Kubernetes namespace.")]
_Context = Annotated[str | None, typer.Option(metavar="NAME", help="kubectl's context, if not the current one.")]
_Timeout = Annotated[int, typer.Option(min=1, metavar="SECONDS", help="How long to wait for each pod.")]


@deploy.command()
def compose(
    folder: _Bundles,
    out: options.OutFolder,
    image: options.Image = IMAGE,
    neighbour: _Neighbour = None,
    collector: _Collector = True,
    simulate: _Simulate = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The collector's port on loopback; 0 for any free one.")
    ] = 8050,
) -> None:
    """Write a Compose file for an operator's bundle, or for the bundles of a split."""
    from tieline_orchestrator.deploy.compose import write_compose
    from tieline_orchestrator.deploy.deployment import workloads_of

    write_compose(
        out, workloads_of(folder, pairs("--neighbour", neighbour), simulate, collector=collector), image, port
    )
    note(f"Start it with: docker compose -f {out / 'compose.yaml'} up -d")


@deploy.command()
def k8s(
    folder: _Bundles,
    out: options.OutFolder,
    image: options.Image = IMAGE,
    neighbour: _Neighbour = None,
    collector: _Collector = True,
    simulate: _Simulate = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST=CIDR",
            help="The network of a neighbour, PMU, station or broker outside, or as feeds=CIDR of those that send "
            "unasked; may repeat.",
        ),
    ] = None,
    namespace: _Namespace = None,
    storage_class: Annotated[
        str | None, typer.Option(metavar="NAME", help="The stores' StorageClass, if not the cluster's default.")
    ] = None,
    storage_size: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Each store's volume, such as 10Gi; at first what retention_mb needs."),
    ] = None,
    pull_secret: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A Secret with which to pull the image; may repeat.")
    ] = None,
    mqtt_secret: Annotated[
        str | None, typer.Option(metavar="NAME", help="Your Secret with the broker's login, as username and password.")
    ] = None,
    resources: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Such as requests.cpu=500m for every area, or collector.limits.memory=2Gi for one pod; may repeat.",
        ),
    ] = None,
    prometheus: Annotated[
        str, typer.Option(metavar="NAMESPACE", help="Where the Prometheus runs that may read metrics; '' for none.")
    ] = "monitoring",
) -> None:
    """Write a kustomization for an operator's bundle, or for the bundles of a split."""
    from tieline_orchestrator.deploy.deployment import workloads_of
    from tieline_orchestrator.deploy.kubernetes.addresses import namespace_of
    from tieline_orchestrator.deploy.kubernetes.kustomization import Site, write_kustomization

    workloads = workloads_of(folder, pairs("--neighbour", neighbour), simulate, collector=collector)
    namespace = namespace_of(workloads, namespace)
    site = Site(
        image=image,
        prometheus=prometheus,
        allowed=allow or (),
        namespace=namespace,
        storage_class=storage_class,
        storage_size=storage_size,
        pull_secrets=pull_secret or (),
        resources=pairs("--resources", resources),
        mqtt_secret=mqtt_secret,
    )
    write_kustomization(out, workloads, site)
    note(f"Start or update it with: tieline deploy apply {quote(str(out))}" + " --namespace tieline" * (not namespace))


@deploy.command()
def apply(folder: _Site, namespace: _Namespace = None, context: _Context = None, timeout: _Timeout = 300) -> None:
    """Bring a namespace in line with a kustomization, one area at a time, and remove what is no longer in it.

    Stores are never removed. It runs kubectl, and prints how each area's estimate is at the end.
    """
    from tieline_orchestrator.deploy.kubernetes.kubectl import opened_site
    from tieline_orchestrator.deploy.kubernetes.rollout import roll_out

    roll_out(*opened_site(folder, namespace, context), timeout)


@deploy.command()
def fetch(
    folder: _Site,
    out: options.OutFolder,
    namespace: _Namespace = None,
    context: _Context = None,
    timeout: _Timeout = 300,
) -> None:
    """Copy every area's store out of a cluster, for `tieline export` or as a backup. The nodes go on running."""
    from tieline_orchestrator.deploy.kubernetes.fetch import fetch_stores
    from tieline_orchestrator.deploy.kubernetes.kubectl import opened_site

    fetch_stores(*opened_site(folder, namespace, context), out, timeout)
