import os

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy is imported

from tests.support.bench_host import BenchHost
from tests.support.daemons import Gateway
from tests.support.servers import Mosquitto
from tests.support.twin_peaks import peaks

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def mosquitto():
    with Mosquitto() as server:
        yield server


@pytest.fixture
def gateway(mosquitto):
    with Gateway(mosquitto.broker) as client:
        yield client


@pytest.fixture
def host():
    """The two-tank town, in a zone that is not a whole number of hours from UTC, following a plan."""
    hosted = BenchHost(peaks(timezone="Asia/Kathmandu", currency="NPR", web={"listen": "127.0.0.1:0"}))
    hosted.follow(P1={0: 1, 240: 0, 600: 1, 1200: 0}, Booster={0: 0, 120: 1, 360: 0, 840: 1, 1080: 0})
    return hosted
