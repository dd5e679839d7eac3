"""Settings and fixtures for the whole suite."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test workers already fill the cores

import pytest
from hypothesis import settings

from gridmodel import load_site
from tests.sites import case_path

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that the suite has imported


@pytest.fixture
def feeder34():
    return load_site(case_path("feeder34"))
