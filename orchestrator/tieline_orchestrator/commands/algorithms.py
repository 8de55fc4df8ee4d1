"""`tieline algorithms`."""

from enum import Enum
from typing import Annotated

import typer


def algorithms(name: Annotated[str | None, typer.Argument(help="Show this algorithm's settings.")] = None) -> None:
    """List the algorithms, or the settings of one."""
    from tieline.estimators.registry import ALGORITHMS, find_algorithm

    if name is None:
        for algorithm in ALGORITHMS.values():
            print(f"{algorithm.name:9}{algorithm.summary}")
        return
    algorithm = find_algorithm(name)
    print(f"{algorithm.name}: {algorithm.summary}\n")
    for key, field in algorithm.estimator.settings_type.model_fields.items():
        default = (
            "(required)" if field.is_required() else "(unset)" if field.default is None else str(field.default).lower()
        )
        choices = f"  [{'|'.join(map(str, type(field.default)))}]" if isinstance(field.default, Enum) else ""
        print(f"  {key}={default}{choices}\n      {field.description}")
