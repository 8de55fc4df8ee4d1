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
        self._lanes = [self.estimators]

    def overlapped(self, frames: Iterable[Frame], lanes: int) -> list[list[Estimate]]:
        """Every area's estimate of each frame, with up to `lanes` frames in flight. Each lane keeps its state."""
        self._lanes += [[self.plan.estimator(area) for area in self.plan.areas] for _ in range(len(self._lanes), lanes)]
        paced, estimates = list(self.paced(frames)), [list[Estimate]() for _ in self.plan.areas]

        def program(place: int, area: Area) -> Steps[None]:
            own, waiting = [lane[place] for lane in self._lanes[:lanes]], (parts[place] for parts in paced)

            def choose() -> Steps[Frame | None]:
                yield from ()
                return next(waiting, None)

            def work(lane: int, frame: Frame) -> Steps[Estimate]:
                own[lane].take_over(own[lane - 1])
                return own[lane].assessed_step(frame)

            return overlapped(area.tree.neighbours[area.name], lanes, choose, work, estimates[place].append)

        self.network.run({area.name: program(place, area) for place, area in enumerate(self.plan.areas)})
        self._lanes[:lanes] = self._lanes[len(paced) % lanes : lanes] + self._lanes[: len(paced) % lanes]
        return [list(parts) for parts in zip(*estimates, strict=True)]
