"""Gaussian belief propagation, after Ćosović (2018).

The graph. Each reading is a factor and each unknown a variable. A fixed angle has a slack factor of variance 1e-60, and
every other variable a virtual one of 1e60. If readings are extreme, these two are moved so that they stay 1e20 times
below the smallest variance of any reading, and 1e20 times above the largest. A reading's variance may lie between 1e-80
and 1e80, and a `std` of 0 means 1e-60. An iteration is one compiled pass over the edges in each direction;
`benchmarks/belief_propagation.py` times it.

Between areas. There is one exchange per iteration, or two where a bus has tie lines to several areas. Every 16
iterations the areas add up a few numbers along the message tree, to stop together. `rounds` counts the messages of the
longest inner loop, and `round_bound` does not limit it. Islands and the reference rule are those of `wls`. Unobservable
buses are found by messages too: with all readings at zero, only they keep a mean. Each edge's damping is drawn once,
from the seed, the meter's row and the bus's row, so the split does not change it.

Stopping. Messages that barely move can be far from the optimum. So before `dc-bp` or `gn-bp` returns an estimate, it
has measured how an error dies away on that graph, and tightened its rule to match. A run that fails gives no numbers,
and its message says what to try. For `gn-bp`, `tieline check` gives the larger of the spectral radii at the start and
at the optimum. With exact zero injections on IEEE 300, `gn-bp` does not settle in 40,000 iterations.

`gn-bp` stops its inner loop when no message moves by 1e-2, then 1e-4 and so on, or after `max_inner` iterations (the
thesis's 5.29). It keeps its messages from step to step. Current phasors are rectangular until steps are small. It has
no step control, so it keeps stepping where an error makes an ammeter read below zero.

`ac-bp`, unlike the thesis's, damps the variances too, leaves the variance out of the quadratic for a magnitude, and
fades out roots more than 0.2 pu or radians from the prior.

Bad data. A reading's score is the largest distance of its messages from the estimate, in their own deviations: the root
of the thesis's 5.26. The worst reading above `threshold` is dropped and the frame solved again.

Asynchronous areas iterate on whatever they last heard, and a lost message is not sent again. They meet over reliable
messages only to confirm that an inner loop has settled and to take the next outer step.

Live nodes go on when an area is lost, and take it in again when it returns. Frames that pass during a solve are
skipped. While the link between a tie line's two areas is down, other areas carry their beliefs: the estimate is the
same, and each iteration takes as long as the detour.
"""
