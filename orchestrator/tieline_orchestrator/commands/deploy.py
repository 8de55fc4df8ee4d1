"""`tieline deploy`."""

from typing import Annotated

import typer

from tieline_node.terminal import note, pairs
from tieline_orchestrator.commands import options
from tieline_orchestrator.runtimes.kinds import IMAGE

deploy = typer.Typer(
    help="Write the files that run each area in a container.", no_args_is_help=True, rich_markup_mode=None
)

_Neighbour = Annotated[
    list[str] | None,
    typer.Option(metavar="AREA=ADDRESS", help="Where a neighbour is whose bundle is not in DIR; may repeat."),
]
_Collector = Annotated[bool, typer.Option(help="Also run `tieline watch`, which gets every area's model.")]
_Simulate = Annotated[
    str | None,
    typer.Option(metavar="'GRID OPTIONS'", help="Also run `tieline simulate` with these, in place of the real PMUs."),
]


@deploy.command()
def compose(
    folder: options.BundlesFolder,
    out: options.OutFolder,
    image: options.Image = IMAGE,
    neighbour: _Neighbour = None,
    collector: _Collector = True,
    simulate: _Simulate = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The collector's port on loopback; 0 for any free one.")
    ] = 8050,
) -> None:
    """Write a Compose file for the bundles in a folder."""
    from tieline_orchestrator.deploy.compose import write_compose
    from tieline_orchestrator.deploy.deployment import workloads_of

    write_compose(
        out, workloads_of(folder, pairs("--neighbour", neighbour), simulate, collector=collector), image, port
    )
    note(f"Start it with: docker compose -f {out / 'compose.yaml'} up -d")


@deploy.command()
def k8s(
    folder: options.BundlesFolder,
    out: options.OutFolder,
    image: options.Image = IMAGE,
    neighbour: _Neighbour = None,
    collector: _Collector = True,
    simulate: _Simulate = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST=CIDR",
            help="The network of a neighbour or PMU outside, or as feeds=CIDR of those that send unasked; may repeat.",
        ),
    ] = None,
) -> None:
    """Write a kustomization for the bundles in a folder."""
    from tieline_orchestrator.deploy.deployment import workloads_of
    from tieline_orchestrator.deploy.kubernetes import write_kustomization

    workloads = workloads_of(folder, pairs("--neighbour", neighbour), simulate, collector=collector)
    write_kustomization(out, workloads, image, allow or ())
    note(f"Start it with: kubectl apply -k {out}")
