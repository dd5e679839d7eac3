"""Independent runs on this machine's cores, and on a Dask cluster."""

import os
import time
from functools import partial

import pytest
from distributed import LocalCluster

from controller.studies import workers
from controller.studies.span import Span
from controller.studies.topologies import topologies
from controller.studies.workers import WORTH_PROCESSES, Workers
from gridmodel import InputError
from tests.programs import free_port


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def test_much_work_goes_to_other_processes_and_comes_back_in_order(two_cores):
    pid, power = Workers().run("", [os.getpid, partial(pow, 2, 5)], WORTH_PROCESSES)
    assert (pid != os.getpid(), power) == (True, 32)
    assert Workers().run("", [os.getpid], 1) == [os.getpid()]


def test_an_error_does_not_wait_for_the_other_runs(two_cores):
    with pytest.raises(ZeroDivisionError):
        Workers().run("", [partial(time.sleep, 3600), partial(divmod, 1, 0)], WORTH_PROCESSES)


@pytest.mark.slow
def test_a_cluster_gives_the_same_study(feeder34):
    span = Span(feeder34, feeder34.start, 4)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        remote = Workers(cluster.scheduler_address)
        assert remote.run("", [os.getpid], 1) != [os.getpid()]
        assert topologies(span, remote).to_dict() == topologies(span, Workers()).to_dict()


def test_a_scheduler_that_is_not_there_is_bad_input(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    for address in f"tcp://127.0.0.1:{free_port()}", "nonsense://127.0.0.1", " ":
        with pytest.raises(InputError, match="--scheduler"):
            Workers(address).run("", [os.getpid], 1)
