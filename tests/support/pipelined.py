"""The node's pipeline of frames on the inline driver's simulated links."""

from collections.abc import Iterable

from tieline.area import Area
from tieline.estimates import Estimate
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame
from tieline.runs import InlineRun
from tieline_node.group.pipeline import overlapped


class PipelinedRun(InlineRun):
    def __init__(self, plan, conditions=None):
        super().__init__(plan, conditions)
        self._slots = [self.estimators]

    def overlapped(self, frames: Iterable[Frame], slots: int) -> list[list[Estimate]]:
        """Every area's estimate of each frame, with up to `slots` frames in flight. Each slot keeps its state."""
        self._slots += [[self.plan.estimator(area) for area in self.plan.areas] for _ in range(len(self._slots), slots)]
        paced, estimates = list(self.paced(frames)), [list[Estimate]() for _ in self.plan.areas]

        def program(place: int, area: Area) -> Steps[None]:
            own, waiting = [slot[place] for slot in self._slots[:slots]], (parts[place] for parts in paced)

            def choose() -> Steps[Frame | None]:
                yield from ()
                return next(waiting, None)

            def work(slot: int, frame: Frame) -> Steps[Estimate]:
                own[slot].take_over(own[slot - 1])
                return own[slot].assessed_step(frame)

            return overlapped(area.group, slots, choose, work, estimates[place].append)

        self.network.run({area.name: program(place, area) for place, area in enumerate(self.plan.areas)})
        self._slots[:slots] = self._slots[len(paced) % slots : slots] + self._slots[: len(paced) % slots]
        return [list(parts) for parts in zip(*estimates, strict=True)]
