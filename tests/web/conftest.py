import pytest

from tests.support.bench_host import BenchHost
from tests.support.browser import chromium
from tests.support.twin_peaks import peaks


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def host():
    """The two-tank town, in a zone that is not a whole number of hours from UTC, following a plan."""
    hosted = BenchHost(peaks(timezone="Asia/Kathmandu", currency="NPR", web={"listen": "127.0.0.1:0"}))
    hosted.follow(P1={0: 1, 240: 0, 600: 1, 1200: 0}, Booster={0: 0, 120: 1, 360: 0, 840: 1, 1080: 0})
    return hosted
