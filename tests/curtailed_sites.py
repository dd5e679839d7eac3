"""Two homes along one cable, whose curtailment can be worked out by hand.

Each span is 0.005 pu on 1 kVA, with no reactance. With currents of 4 from the near home and 3 from the far
one, they stand at 1.035 and at the limit of 1.05 pu, and export 4.14 and 3.15 kW. That is three quarters of
their surpluses of 5.52 and 4.2 kW. If the near home exports all of its own, 2 V^2 - 2.05 V = 0.005 x 5.52
puts it at 1.03829 pu, and the far one can export 1.05 x (1.05 - V) / 0.005 = 2.459 kW.
"""

from dataclasses import replace

from tests.phases import phase_site

FAIR_KW, CHEAPEST_KW = [-4.14, -3.15], [-5.52, -2.459]
SELLS = {"import_price": 0.3, "export_price": 0.1, "metered_at": "microgrid"}


def two_homes(folder, near=None, far=None, more=(), feeder=None, **tables):
    homes = [
        {"name": "near", "bus": "1", "load_kw": 1, "pv_kw": 6.52} | (near or {}),
        {"name": "far", "bus": "2", "load_kw": 3, "pv_kw": 7.2} | (far or {}),
        *more,
    ]
    spans = [("0", "1", 0.8, 0, 0.8, 0, ""), ("1", "2", 0.8, 0, 0.8, 0, "")]
    tables = {"tariff": SELLS, "control": {"slot_minutes": 60, "horizon_hours": 1}} | tables
    feeder = {"phases": 1, "curtailment": "fair"} | (feeder or {})
    return phase_site(folder, spans, homes, feeder=feeder, **tables)


def with_rule(site, curtailment):
    settings = site.feeder.settings.model_copy(update={"curtailment": curtailment})
    return replace(site, feeder=replace(site.feeder, settings=settings))
