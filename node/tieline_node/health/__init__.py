"""How a live node is doing: probes, metrics and logs."""
