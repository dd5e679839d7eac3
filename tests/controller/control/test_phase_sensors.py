"""Meters whose readings by phase are lost or wrong, judged at the fuse. 25 A is 5.75 kW a phase."""

from dataclasses import replace

import pytest

from tests.cars import car
from tests.controller.control.test_operator_limits import site_with
from tests.loops import loop_for, run

CAR = car(phase="a", max_kw=3.6, energy_kwh=30, ready_by="04:00")


def house_loop(folder, load_by_phase=(1, 0, 0), **house):
    site = site_with(folder, max_amps=25, **house)
    return loop_for(site, forecast="perfect", seconds=20, device={"load_by_phase": load_by_phase})


def misread(monkeypatch, loop, change):
    read = loop.plant.telemetry
    monkeypatch.setattr(loop.plant, "telemetry", lambda *given: {"house": change(read(*given)["house"])})


def without_phases(told):
    return replace(told, phase_kw=None, phase_amps=None)


def with_a_dead_sensor(told):
    return replace(told, phase_kw=(0.0, *told.phase_kw[1:]), phase_amps=(0.0, *told.phase_amps[1:]))


@pytest.mark.parametrize(
    ("fault", "house", "grid_kw"),
    [
        (without_phases, {"load_kw": 5}, 7.25),
        (without_phases, {"load_kw": 5, "pv_kw": 24, "export_price": 0.3}, -12.25),
        (with_a_dead_sensor, {"load_kw": 3.5, "ev": [CAR]}, 5.75),
    ],
)
def test_the_fuse_holds_when_its_phases_are_no_longer_read(tmp_path, monkeypatch, fault, house, grid_kw):
    run(loop := house_loop(tmp_path, **house), 0.3)
    misread(monkeypatch, loop, fault)
    trace = run(loop, 1)
    assert not trace.whole.violations and trace.grid_kw[-1] == pytest.approx(grid_kw, abs=0.01)


def test_a_large_load_is_not_relieved_on_a_guess_and_the_room_comes_back(tmp_path, monkeypatch):
    run(loop := house_loop(tmp_path, (1, 1, 1), load_kw=9), 0.3)
    misread(monkeypatch, loop, without_phases)
    assert run(loop, 1).battery_kw == pytest.approx(0, abs=0.01)
    assert loop.protections("house") == {"phase_sensor": "its readings by phase have stopped"}
    monkeypatch.undo()
    assert run(loop, 1).battery_kw[-1] == pytest.approx(5, abs=0.01) and not loop.protections("house")


@pytest.mark.parametrize("has_kw", [True, False])
def test_a_charger_that_shows_on_another_phase_is_found_at_its_first_step(tmp_path, monkeypatch, has_kw):
    def swapped(told):
        kw, amps = ((b, a, c) for a, b, c in (told.phase_kw, told.phase_amps))
        return replace(told, phase_kw=kw if has_kw else None, phase_amps=amps)

    misread(monkeypatch, loop := house_loop(tmp_path, load_kw=3.5, ev=[CAR]), swapped)
    run(loop, 0.3)
    assert not run(loop, 2).whole.violations
    assert loop.plant.telemetry()["house"].assets["car"]["kw"] > 2
    assert 'phase = "a", but the meter shows it on phase b' in loop.protections("house")["phase_sensor"]


def test_a_charger_on_its_own_phase_keeps_the_room_that_is_read(tmp_path):
    trace = run(house_loop(tmp_path, (0, 1, 0), load_kw=3.5, ev=[CAR]), 2)
    assert trace.grid_kw == pytest.approx(3.5 + 3.6 + 5, abs=0.01)


def test_a_battery_on_one_phase_that_the_site_file_takes_for_three_does_not_hunt(tmp_path, monkeypatch):
    def all_on_phase_a(told):
        return replace(told, phase_kw=(told.grid_kw, 0.0, 0.0), phase_amps=None)

    misread(monkeypatch, loop := house_loop(tmp_path, load_kw=4), all_on_phase_a)
    assert run(loop, 2).grid_kw[2:] == pytest.approx(5.75, abs=0.01)
