"""`python -m tieline_node`."""

from tieline_node.cli import main

main()
