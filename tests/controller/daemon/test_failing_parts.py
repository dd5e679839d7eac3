"""A solver, a forecaster or a disk that fails, once or for ever."""

import asyncio
import gc
import logging
import os
import signal
import threading

import psutil
import pytest

from controller.control.decision import FallbackLevel
from controller.daemon.solver import SolverProcess, solver_opener
from controller.planning.result import PlanningError
from controller.state.store import reading
from forecasting.forecasters import make_forecaster
from gridmodel.mpc import Forecast, State
from tests.brokers import until
from tests.daemons import bench
from tests.sites import START, battery

HOURLY = {"slot_minutes": 60, "horizon_hours": 4}


@pytest.mark.slow
def test_a_solver_that_hangs_is_cut_off_and_its_successor_gives_the_same_plan(make_site):
    site = make_site(control=HOURLY | {"solve_seconds": 3})
    question = State.initial(site), Forecast.recorded(site, site.time_grid.window(START, 4))
    with SolverProcess(site) as solver:
        first, hung = solver.plan(*question), solver.pid
        assert "clarabel" not in str(psutil.Process(hung).memory_maps())
        os.kill(hung, signal.SIGSTOP)
        with pytest.raises(PlanningError, match="cut off after 3 s"):
            solver.plan(*question)
        assert not psutil.pid_exists(hung)
        os.kill(solver.pid, signal.SIGKILL)  # and the next one crashes
        try:
            third = solver.plan(*question)
        except PlanningError as error:
            assert "crashed with status -9" in str(error)
            third = solver.plan(*question)
        last = solver.pid
    assert third.to_dict() == first.to_dict()
    assert not psutil.pid_exists(last)


def test_the_solver_of_a_reloaded_site_does_not_start_beside_the_first(make_site):
    open_solver, site = solver_opener(), make_site()
    with open_solver(site) as first, open_solver(site) as second:
        assert psutil.pid_exists(first.pid)
        assert second.pid is None


async def test_a_time_limit_of_a_millisecond_still_gives_safe_setpoints(make_site, broker, tmp_path):
    house = {"max_import_kw": 2}
    site = make_site(
        [0.1, 0.9] * 250, house, control={"slot_minutes": 5, "horizon_hours": 40, "solve_seconds": 0.001}
    )
    async with bench(site, broker, tmp_path, open_planner=SolverProcess) as rig:
        rig.devices["house"].values["load_kw"] = 3.0
        await rig.dispatched()
        assert (rig.decision.rung, rig.devices["house"].last.battery_kw) == (FallbackLevel.RULE, -1)
        assert "cut off after 0.001 s" in rig.events("fallback")[0]


async def test_leases_are_renewed_while_a_plan_is_slow(make_site, broker, tmp_path):
    gate = threading.Semaphore(0)

    class Slow:
        def plan(self, state, forecast, previous=None):
            gate.acquire(timeout=60)
            raise PlanningError("too slow")

    async with bench(make_site(), broker, tmp_path, planner=Slow()) as rig:
        house = rig.devices["house"]
        gate.release()
        await rig.dispatched()
        await rig.advance(59)
        await until(lambda: len(house.setpoints) == 2)
        assert rig.triggers == ["start"]
        gate.release()
        await until(lambda: rig.triggers == ["start", "retry"])


async def test_a_forecaster_that_never_answers_leaves_the_last_good_forecast(make_site, broker, tmp_path):
    never, asked = threading.Event(), []

    class Hanging:
        def __init__(self, site, method):
            self._real = make_forecaster(site, method)
            self.learn = self._real.learn

        def forecast(self, seen, slots):
            asked.append(seen.time)
            if len(asked) > 1:
                never.wait(120)
            return self._real.forecast(seen, slots)

    async with bench(
        make_site(control=HOURLY | {"solve_seconds": 2}), broker, tmp_path, make_forecaster=Hanging
    ) as rig:
        await rig.dispatched()
        rig.devices["house"].values["load_kw"] = 2.5
        for _ in range(2):
            await rig.dispatched(3600)
        assert rig.decision.rung is FallbackLevel.PLAN
        assert rig.decision.forecast.load_kw.tolist() == [[2.5, 3]]
        assert rig.decision.forecast.import_price.tolist() == [0.9, 0.9]
        assert "did not answer" in rig.events("forecast")[0]
        await rig.dispatched(7200)
        assert (rig.decision.rung, len(asked)) == (FallbackLevel.RULE, 2)
    never.set()


async def test_a_price_that_arrives_late_is_planned_on_within_the_slot(make_site, broker, tmp_path):
    site = make_site(tariff={"import_price": "spot"}, signal={"spot": {"source": "mqtt", "topic": "spot"}})
    async with bench(site, broker, tmp_path) as rig:
        await rig.dispatched()
        assert (rig.decision.rung, rig.devices["house"].last.battery_kw) == (FallbackLevel.RULE, 0)
        await rig.connection.publish("spot", b"-0.2", retain=True)
        await until(lambda: "spot" in site.signals)
        await rig.dispatched(2)
        assert (rig.decision.rung, rig.triggers) == (FallbackLevel.PLAN, ["start", "retry"])


@pytest.mark.parametrize("content", [b"not a database" * 100, None])
async def test_control_goes_on_with_a_damaged_or_unwritable_store(make_site, broker, tmp_path, content):
    folder = tmp_path / "state"
    if content:
        folder.mkdir()
        (folder / "state.sqlite").write_bytes(content)
    else:
        folder.write_text("a file in the folder's place")
    async with bench(make_site(), broker, folder) as rig:
        await rig.dispatched()
        if content:  # it may have held a pause
            assert rig.devices["house"].last.battery_kw == 0
            rig.daemon.resume()
            await rig.settled()
        assert rig.devices["house"].last.battery_kw > 0
        assert rig.events("storage")
        assert not rig.daemon.status().problems
        if content:
            assert [path.read_bytes() for path in folder.glob("*.damaged-*")] == [content]
        else:
            assert rig.daemon.status().storage_error
            folder.unlink()
        await rig.dispatched(3600)
    with reading(folder / "state.sqlite") as store:
        assert store.decision().cause == "slot"


async def test_the_months_peak_outlasts_a_restart(make_site, broker, tmp_path):
    """80 kW for one slot, then a restart: a load of 60 kW is not worth shaving, and 90 kW only to 80."""
    cells = battery(capacity_kwh=100, max_charge_kw=0, max_discharge_kw=50, wear_cost_per_kwh=0.2)
    site = make_site(
        tariff={"import_price": 0.1, "demand_charge_per_kw": 10},
        microgrid=[{"name": "house", "load_kw": 60, "battery": cells}],
        control={"slot_minutes": 1, "horizon_hours": 0.1},
    )
    async with bench(site, broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values |= {"load_kw": 80.0, "soc": None}
        for seconds in (0, 20, 20, 20):
            await rig.dispatched(seconds)
    for load_kw, battery_kw in ((60.0, 0), (90.0, -10)):
        async with bench(site, broker, tmp_path, START.replace(day=20)) as rig:
            rig.devices["house"].values["load_kw"] = load_kw
            await rig.dispatched()
            assert rig.decision.seen.peak_kw == pytest.approx((80,))
            assert rig.devices["house"].last.battery_kw == pytest.approx(battery_kw, abs=0.01)
            assert rig.events("missed")
    async with bench(site, broker, tmp_path, START.replace(month=2)) as rig:
        await rig.dispatched()
        assert rig.decision.seen.peak_kw == (0,)


@pytest.mark.slow
async def test_a_thousand_failing_slots_leave_memory_threads_and_queues_flat(
    make_site, broker, tmp_path, caplog
):
    class Failing:
        def plan(self, state, forecast, previous=None):
            raise PlanningError("no luck")

    async def run(slots):
        for _ in range(slots):
            await rig.dispatched(3600)
            rig.news.clear()
            house.setpoints.clear()
        gc.collect()
        return len(gc.get_objects()), threading.active_count(), len(asyncio.all_tasks())

    caplog.set_level(logging.CRITICAL, "controller.daemon")
    (tmp_path / "blocked").touch()
    site = make_site(tariff={"import_price": 0.3})
    async with bench(site, broker, tmp_path / "blocked", planner=Failing()) as rig:
        house = rig.devices["house"]
        house.answer = False
        objects, threads, tasks = await run(250)
        later = await run(750)
        assert rig.daemon.dependencies.recorder._jobs.qsize() < 10
        assert rig.daemon.status().alive
    assert later[0] - objects < 375  # less than one for every other slot
    assert later[1] <= threads + 2
    assert later[2] <= tasks + 4
