"""IEEE C37.118.2, the protocol of PMUs and their concentrators."""
