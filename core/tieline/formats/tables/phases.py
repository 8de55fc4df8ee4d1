"""The model is of one balanced three-phase system. Here are the signs that a table's readings are of a single phase."""

import re
from itertools import islice

import numpy as np

from tieline.errors import listed
from tieline.formats.problems import quoted, warn
from tieline.formats.tables.decimals import is_missing
from tieline.formats.tables.headers import plain
from tieline.formats.tables.table import Table
from tieline.measurements.meters import Measurements, MeterType

_ONE_PHASE = re.compile(r"(?:phase|ph)?(?:(?:[abcrstuvwy]|l[123])(?:[ng]|[abcrstuvwy]|l?[123])?|[23]|red|yellow|blue)")
_ALL_PHASES = {
    *("abc", "rst", "uvw", "ryb", "l123", "l1l2l3", "123", "all", "total", "sum", "avg", "average", "mean"),
    *("3p", "3ph", "3phase", "three", "threephase", "pos", "positive", "posseq", "positivesequence", "balanced"),
}
_NEAR_NEUTRAL = 0.85 / np.sqrt(3), 1.15 / np.sqrt(3)
_FRAMES_JUDGED = 5


def check_phase_column(table: Table) -> list[str]:
    """Refuse readings of one phase. Return what the column has that says neither one phase nor all three."""
    texts = table.texts("phase")
    unknown = [text for text in dict.fromkeys(texts) if plain(text) not in ("", *_ALL_PHASES) and not is_missing(text)]
    # A 3 alone may count the phases, and 2.0 or -3 is an angle.
    single = [text for text in unknown if _ONE_PHASE.fullmatch(plain(text)) and not re.match(r"[-+0-9]*[.,]|-", text)]
    if single and single != ["3"]:
        raise table.error(
            texts.index(single[0]),
            f"the phase is {quoted(single[0])}, and readings per phase are not supported. Give three-phase powers "
            "and positive-sequence voltages and currents, in a table without the phase column.",
        )
    return unknown


def warn_of_neutral(source: str, measurements: Measurements) -> None:
    """Point out voltmeters that keep reading about 1/sqrt(3) of their buses' nominal voltage."""
    meters = measurements.meters
    voltmeters = np.flatnonzero(meters.types == MeterType.VM)
    values = np.array([frame.values[voltmeters] for frame in islice(measurements.frames, _FRAMES_JUDGED)])
    near = (values > _NEAR_NEUTRAL[0]) & (values < _NEAR_NEUTRAL[1])
    if len(low := voltmeters[near.any(axis=0) & (near | np.isnan(values)).all(axis=0)]):
        cure = "--read voltage=line-to-neutral"
        if len(low) < (~np.isnan(values)).any(axis=0).sum() or "pu" in meters.units[low]:
            cure = "a scale column with 1.732 for those meters"
        warn(
            f"{source}: the voltage of meter {listed(meters.ids[low].tolist(), 3)} is near 0.58 pu, as if it were "
            f"measured line to neutral, where line to line is expected. If so, add {cure}."
        )
