import pytest

from tests.support.recorded_town import Run


@pytest.fixture(scope="session")
def _two_days():
    run = Run(
        72, demand=lambda zone, hours, lps: lps * (1.1 if zone == "High" else 1), flow_factors={"P1": 0.9, "P2": 0.9}
    )
    run.until(48, every=3)
    return run


@pytest.fixture
def town(_two_days):
    """The town after two days of learning, with a day to go. P1 and P2 are 10% worn, and High draws 10% more."""
    return _two_days.branch()
