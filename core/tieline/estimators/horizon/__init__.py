"""Moving-horizon estimation on the linear PMU model, after Chen et al. (2017)."""
