"""Kalman filters on models learned from history (Hossain and Naeini), which need no grid.

A channel is one type of reading at one bus; several meters of it are averaged by weight. Only what the history measured
is estimated: a bus with `vm` and no `va` has an empty angle, and one with neither is `unobservable`. Readings on
branches are left out, and flows.csv has no rows. residuals.csv has the filtered value of every reading, powers
included, and its normalized innovation. `objective` is the innovations' chi-square statistic.

Skipped frames are predicted through; after 100, the filter starts again. If a neighbour is lost, its features keep
their last value and the deviations widen.
"""
