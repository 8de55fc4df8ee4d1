"""Fitting the learned filters' models to a history of readings. Only this package uses scikit-learn."""
