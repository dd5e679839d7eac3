"""The daemon under a limit that comes over MQTT."""

import pytest

from tests.brokers import until
from tests.daemons import bench


async def test_a_limit_is_held_at_once_goes_stale_and_comes_back(make_site, broker, tmp_path):
    """The load is 3 kW, and the battery would take 2."""
    signal = {"cap": {"source": "mqtt", "topic": "cap", "hold_minutes": 2}}
    site = make_site(house={"max_import_kw": "cap", "stale_import_kw": 3.5}, signal=signal)
    async with bench(site, broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values |= {"soc": 0.1, "load_kw": 3}

        def meter_kw():
            return 3 + house.values["battery_kw"]

        async def publish(kw, expected_kw):
            await until(
                lambda: (
                    rig.connection.publish("cap", str(kw).encode())
                    and site.limits.at(rig.clock.now()).import_kw[0] == kw
                )
            )
            await until(lambda: meter_kw() == pytest.approx(expected_kw, abs=0.01))
            await rig.settled()

        await rig.dispatched()
        assert meter_kw() <= 3.51
        await rig.advance(10)
        await publish(9, 5)
        await publish(4, 4)  # with no new reading, and while the backoff forbids a plan
        assert rig.triggers == ["start", "guard"]
        await rig.dispatched(50)
        await rig.dispatched(50)
        assert meter_kw() == pytest.approx(4, abs=0.01)
        assert (house.last.valid_until - rig.clock.now()).total_seconds() == 20
        await rig.dispatched(16)
        assert meter_kw() == pytest.approx(3.5, abs=0.01)
        await rig.advance(30)
        await publish(9, 5)
