"""The whole loop on random sites with random habits, while faults come and go. The plant is the judge."""

import os
import tempfile
from collections import Counter
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from controller.control.protection import Protection
from gridmodel import load_site
from simulator import scenario as faults
from tests.loops import loop_for
from tests.sites import START, battery, write_site

STEP_SECONDS = 10
FEW_READINGS = 4
SLOT_MINUTES = 5
HABITS = {
    "charge_taper": [[0.8, 0.5], [0.9, 0.25]],
    "reports_limits": True,
    "standby_kw": 0.05,
    "soc_resolution": 0.01,
    "soc_jump": [0.21, 0.19],
    "soc_full_above": 0.88,
}
DEVICE = {
    "lag_seconds": 2,
    "ramp_kw_per_second": 2,
    "own_mode": "self_consumption",
    "tracks_band": True,
    "report_delay_seconds": 3,
    "late_seconds": {"grid_kw": 2},
}
# Under these the readings are true, so every limit is the controller's to hold.
EVENTS = [
    faults.UnmeteredLoad(kw=6),
    faults.UnmeteredGeneration(kw=1),
    faults.CloudFront(share=0.1),
    faults.DeratedBattery(share=0.4),
    faults.DeratedBattery(share=0.4, reported=False),
]
# Under these the battery may rightly be released, or the meter be misread on the side of export.
FAULTS = [
    faults.Outage(),
    faults.SocDrift(per_hour=-0.9),
    faults.BiasedSensor(reading="soc", scale=100),
    faults.BiasedSensor(reading="battery_kw", scale=-1),
    faults.BiasedSensor(reading="load_kw", scale=1000),
    faults.BiasedSensor(reading="grid_kw", offset=-3),
    faults.BiasedSensor(reading="voltage_pu", scale=0.96),
    *(faults.StuckSensor(reading=key) for key in ("soc", "grid_kw", "load_kw", "battery_kw")),
]


def some_of(generator, options):
    return {key: value for key, value in options.items() if generator.random() < 0.4}


def random_site(folder, generator):
    names = ["a", "b", "c"][: generator.integers(1, 4)]
    microgrids = [
        {
            "name": name,
            "load_kw": generator.uniform(0.3, 4),
            "pv_kw": generator.choice([0.0, 3, 9]),
            "max_import_kw": generator.uniform(6, 10),
            "max_export_kw": generator.choice([0.0, 3, 20]),
            "battery": battery(
                initial_soc=generator.uniform(0.15, 0.95),
                min_soc=0.1,
                charge_efficiency=0.95,
                **some_of(generator, {"reserve_soc": 0.2, "max_soc": 0.95}),
            ),
        }
        for name in names
    ]
    period = {"start": "00:00", "end": "00:20", "import_price": generator.choice([-0.1, 0.05, 0.9])}
    tariff = {"import_price": 0.3, "export_price": generator.choice([-0.05, 0.08, 0.3]), "period": [period]}
    tariff |= some_of(generator, {"demand_charge_per_kw": 5, "metered_at": "substation"})
    tables = {"microgrid": microgrids, "tariff": tariff}
    if len(names) > 1 and generator.random() < 0.4:
        tables["link"] = [{"from": "a", "to": "b", "resistance_ohm": 0.5, "voltage_kv": 0.7, "max_kw": 3}]
    if generator.random() < 0.3:
        (folder / "buses.csv").write_text("bus,p_kw,q_kvar\ns,0,0\nnear,2,0\nfar,2,0\n")
        (folder / "branches.csv").write_text(
            "from_bus,to_bus,r_ohm,x_ohm\ns,near,0.2,0.1\nnear,far,0.2,0.1\n"
        )
        tables["feeder"] = {
            "buses": "buses.csv",
            "branches": "branches.csv",
            "substation": "s",
            "nominal_kv": 0.4,
        }
        for microgrid in microgrids:
            microgrid["bus"] = str(generator.choice(["near", "far"]))
    # Drawn last, so that a seed gives the same site but for these.
    lines = ["time,a_in,a_out"]
    for minute in range(0, 240, 3):
        time = (START + timedelta(minutes=minute)).isoformat()
        lines.append(f"{time},{generator.choice([6, 10])},{generator.choice([0, 3, 20])}")
    (folder / "limits.csv").write_text("\n".join(lines))
    varying = some_of(generator, {"max_import_kw": "a_in", "max_export_kw": "a_out"})
    microgrids[0] |= varying
    tables["signal"] = {name: {"file": "limits.csv", "column": name} for name in varying.values()}
    control = {"slot_minutes": SLOT_MINUTES, "horizon_hours": 1}
    return load_site(write_site(folder, control=control, **tables))


class Loop(RuleBasedStateMachine):
    loop = None

    @initialize(seed=st.integers(0, 10_000))
    def start(self, seed):
        self.generator = generator = np.random.default_rng(seed)
        with tempfile.TemporaryDirectory() as folder:
            self.site = random_site(Path(folder), generator)
        habits, device = some_of(generator, HABITS), some_of(generator, DEVICE)
        self.loop = loop_for(self.site, seconds=STEP_SECONDS, habits=habits, device=device)
        self.load_step = self.fault = None
        self.excused_until, self.broken = START, Counter()
        self.run(3)

    @rule(kw=st.sampled_from([-3, 0, 2, 5, 9]), row=st.integers(0, 2), steps=st.integers(1, 12))
    def the_load_changes(self, kw, row, steps):
        self.load_step = faults.LoadStep(microgrid=self.name(row), kw=kw)
        self.inject(steps)

    @rule(fault=st.sampled_from([*EVENTS, *FAULTS, None]), row=st.integers(0, 2), steps=st.integers(1, 20))
    def one_fault_takes_the_place_of_the_last(self, fault, row, steps):
        self.misleads = fault in FAULTS
        self.fault = fault and fault.model_copy(update={"microgrid": self.name(row)})
        self.inject(steps)

    @rule()
    def once_all_is_well_every_battery_is_back_at_work_within_a_slot_and_a_minute(self):
        self.load_step = self.fault = None
        self.inject((SLOT_MINUTES + 1) * 60 // STEP_SECONDS + 2)
        for name, n in self.site.index.items():
            # A reading that sits at 100% is worked by its count, and a full battery may fall short.
            working = {Protection.SOC_STUCK, Protection.FALLS_SHORT}
            assert self.loop.protections(name).keys() <= working
            assert not self.loop.plant.lease(name).battery_released
            assert self.loop.in_force.state.movable[n]
        assert self.loop.chosen.rung == "plan"

    def name(self, row):
        return self.site.microgrids[row % len(self.site.microgrids)].name

    def inject(self, steps):
        plant = self.loop.plant
        plant.faults.__init__([fault for fault in (self.load_step, self.fault) if fault], plant.time)
        self.broken.clear()
        self.run(steps)

    def run(self, steps):
        for _ in range(steps):
            now = self.loop.plant.time
            outcome = self.loop.step()
            if self.fault and self.misleads:
                self.excused_until = now + timedelta(minutes=SLOT_MINUTES + 1)
            self.no_write_is_outside_what_was_checked()
            self.no_grid_limit_stays_broken(outcome, excused=now <= self.excused_until)

    def no_write_is_outside_what_was_checked(self):
        """Worked out from the lease in the device and the reading, with none of the gate's code."""
        seen, verdict = self.loop.in_force.seen, self.loop.in_force.verdict
        for n, microgrid in enumerate(self.site.microgrids):
            if (lease := self.loop.plant.lease(microgrid.name)) is None or lease.battery_released:
                continue
            import_kw, export_kw, _ = self.site.limits.over(lease.issued_at, lease.valid_until).kw[:, n]
            reading, cells = seen.readings[microgrid.name], microgrid.battery
            assert lease.issued_at == seen.time and verdict.safe
            assert abs(lease.grid_kw - verdict.grid_kw[n]) < 1e-5
            hours = (lease.valid_until - lease.issued_at - timedelta(seconds=5)) / timedelta(hours=1)
            ends_kw = (
                (lease.battery_min_kw, lease.battery_max_kw) if reading.tracks_band else [lease.battery_kw]
            )
            for kw in ends_kw:
                assert -5 <= kw <= 5
                soc = reading.soc + hours * min(kw * cells.charge_efficiency, kw) / cells.capacity_kwh
                assert min(cells.min_soc, reading.soc) - 2e-3 <= soc <= max(cells.max_soc, reading.soc) + 2e-3
            limit_kw = np.inf if lease.renewable_limit_kw is None else lease.renewable_limit_kw
            if reading.load_kw is None or reading.renewable_kw is None or any(lease.links.values()):
                continue
            if lease.battery_kw > 0.01 and not reading.tracks_band:
                drawn_kw = reading.load_kw + lease.battery_kw - min(reading.renewable_kw, limit_kw)
                assert drawn_kw <= import_kw + 0.02
            if microgrid.name in seen.curtailed and limit_kw > 0 and not reading.tracks_band:
                assert reading.load_kw + lease.battery_kw - limit_kw >= -export_kw - 0.02

    def no_grid_limit_stays_broken(self, outcome, excused):
        """Unless the battery is at the end of its power or band, or the sun that is left takes no limit."""
        plant = self.loop.plant
        for n, microgrid in enumerate(self.site.microgrids):
            grid_kw, battery_kw = outcome.flows.grid_kw[n, -1], outcome.flows.battery_kw[n, -1]
            import_kw, export_kw, _ = self.site.limits.at(outcome.start).kw[:, n]
            derated = any(plant.faults.at(microgrid.name, faults.DeratedBattery))
            can_give = battery_kw > -5 * (0.4 if derated else 1) + 0.05 and plant.stored_kwh[n] > 1.25
            over = grid_kw > import_kw + 0.1 and can_give
            unlimited_kw = sum(
                fault.kw for fault in plant.faults.at(microgrid.name, faults.UnmeteredGeneration)
            )
            over |= grid_kw < -export_kw - unlimited_kw - 0.1
            self.broken[n] = self.broken[n] + 1 if over and not excused else 0
            assert self.broken[n] <= FEW_READINGS, f"{microgrid.name} is at {grid_kw:.2f} kW"


Loop.TestCase.settings = settings(
    max_examples=int(os.environ.get("EXAMPLES", 12)),
    stateful_step_count=10,
    suppress_health_check=list(HealthCheck),
)
TestLoop = pytest.mark.slow(Loop.TestCase)
