"""Fitting the learned filters' models to a history of readings. Only this package uses scikit-learn.

The period is the history's median spacing. Holes are interpolated, gaps are stepped over, and a channel that is missing
in more than half of the frames is left out with a warning.

Regions come from k-means on each bus's correlations with all buses, and on its coordinates with equal weight. Sizes are
balanced to within one bus by solving each assignment step exactly. With overlaps they come from fuzzy c-means.

Each channel's change is regressed on its own past and on other inputs' values and changes. The LASSO path ranks the
likeliest of those, ten for each of its steps, and least squares fits as many as the extended Bayesian information
criterion favours. Polynomial terms are chosen likewise, among products of a channel's four strongest regressors and of
the input whose square explains most. Their factors are held within the range seen in training.

Training computes the spectral radius of each region's model, or of all together if they share features. Above 1.002, it
fits again with a rising ridge on all but each channel's own past; just above 1, it damps the model. Either is a
warning. If a model grows even on its own past, nothing is saved and the exit status is 1.
"""
