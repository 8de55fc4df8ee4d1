"""`tieline demo`."""


def demo() -> None:
    """Estimate IEEE 118 as six processes, and check against the centralized result."""
    from tieline_orchestrator.demo import run_demo

    run_demo()
