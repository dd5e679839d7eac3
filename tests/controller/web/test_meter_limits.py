"""A network operator's live limit: in the envelope, and wherever the daemon shows its state."""

from adapters.acl import SIGNALS, site_grants
from controller.daemon import envelope_issuer
from tests.adapters.test_home_assistant import states_in
from tests.brokers import until
from tests.phases import one_cable
from tests.sites import battery


def capped(folder, **tables):
    """Export is limited over MQTT, and to 0.5 kW while nothing is heard."""
    home = {"load_kw": 1, "battery": battery(), "max_export_kw": "cap", "stale_export_kw": 0.5}
    signals = {"cap": {"source": "mqtt", "topic": "dso/cap", "heartbeat_topic": "dso/alive"}}
    return one_cable(folder, {"a": home}, signal=signals, forecast={"method": "perfect"}, **tables)


async def test_a_limit_is_stale_until_it_is_heard_and_the_envelope_follows_it(served, tmp_path, monkeypatch):
    monkeypatch.setattr(envelope_issuer, "LOOK_SECONDS", 0.05)
    async with served(capped(tmp_path / "site", mqtt={"home_assistant": True})) as rig:
        heard = []
        rig.connection.subscribe("#", heard.append)
        await rig.dispatched()
        for kw, stale in (0.5, True), (1.25, False):
            expected = {"a export limit": kw, "a envelope minimum": -kw}
            expected["a export limit stale"] = "ON" if stale else "OFF"
            await until(lambda own=expected: states_in(heard).items() >= own.items())
            (home,), metrics = (
                (await rig.get("status"))["microgrids"],
                await (await rig.http.get("/metrics")).text(),
            )
            assert home["limits"] == [{"limit": "export", "kw": kw, "signal": "cap", "stale": stale}]
            assert f'limit_watts{{limit="export",microgrid="a"}} {1000 * kw}' in metrics
            assert f'limit_stale{{limit="export",microgrid="a",signal="cap"}} {float(stale)}' in metrics
            await rig.connection.publish("dso/alive", "1")
            await rig.connection.publish("dso/cap", "1.25")


def test_the_acl_lets_a_limits_heartbeat_through(tmp_path):
    controller, *_, signals = site_grants(capped(tmp_path))
    assert signals.user == SIGNALS and "dso/alive" in set(signals.write) & set(controller.read)
