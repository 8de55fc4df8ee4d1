"""Moving-horizon estimation on the linear PMU model, after Chen et al. (2017).

Only phasors with both halves are used; other readings are `unused`. A missing phasor is left out of its frame. A bus
that nothing sees keeps its estimate, with a growing deviation, and is `unobservable` once that passes 0.3 pu. A live
area goes on without a silent neighbour: the variance of the far ends grows by `process_std` squared in each frame, less
what the area's own meters say. A node that restarts continues from its stored window.

All couplings use the arrival cost (10) and (11) with each frame's own estimate, not the smoothing update of the paper's
section 3.2. The chi-square test and normalized residuals are given for `mhe`, and for `pmhe` unless `coupling=paper`.
The test is left out while a bound is active. `benchmarks/moving_horizon.py` times the four forms side by side.
"""
