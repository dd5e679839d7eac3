import contextlib

import pytest

from controller.state.database import open_to_write
from controller.state.store import Store
from tests.brokers import Mosquitto


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture
def store(tmp_path):
    database = open_to_write(tmp_path / "state.sqlite")
    database.execute("PRAGMA synchronous = OFF")
    with contextlib.closing(Store(database)) as store:
        yield store
