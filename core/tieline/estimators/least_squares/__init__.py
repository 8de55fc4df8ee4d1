"""The machinery that all least-squares estimators share."""
