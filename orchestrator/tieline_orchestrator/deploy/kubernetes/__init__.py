"""Workloads on Kubernetes: the files that describe them, and bringing a namespace in line with those."""
