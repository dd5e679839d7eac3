"""Small feeders on which reactive power matters."""

from tests.simulator.small_sites import on_feeder, write_rows
from tests.sites import START

SELLS = {"import_price": 0.3, "export_price": 0.1, "metered_at": "microgrid"}


def farm_site(folder, pv_kw, minutes=60, amps="", tables=None, **changes):
    """Solar power behind 1 + 1j ohm at 1 kV. With no reactive power, 1.05 pu allows 53.9 kW."""
    folder.mkdir(exist_ok=True)
    write_rows(folder / "series.csv", minutes, {"pv": pv_kw})
    farm = {"name": "farm", "bus": "end", "load_kw": 0, "pv_kw": "pv", "max_kvar": 30} | changes
    control = {"slot_minutes": 60, "horizon_hours": len(pv_kw) * minutes // 60}
    own = {"tariff": SELLS, "control": control, "series": {"file": "series.csv", "start": START}}
    return on_feeder(folder, [("sub", "end", 1, 1, amps)], [farm], **own | (tables or {}))
