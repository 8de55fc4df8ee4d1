"""`python -m tieline_orchestrator`."""

from tieline_orchestrator.cli import main

main()
