import pytest

from tests.support.daemons import Gateway
from tests.support.servers import Mosquitto


@pytest.fixture
def mosquitto():
    with Mosquitto() as server:
        yield server


@pytest.fixture
def gateway(mosquitto):
    with Gateway(mosquitto.broker) as client:
        yield client
