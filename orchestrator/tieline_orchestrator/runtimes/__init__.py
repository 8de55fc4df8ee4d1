"""The ways of running the areas."""
