"""Small sites with a genset or no grid."""

from gridmodel import load_site
from tests.sites import write_site

LINK = {"from": "house", "to": "barn", "resistance_ohm": 0.0, "voltage_kv": 1, "max_kw": 3}


def genset(**changes):
    return {"name": "diesel", "max_kw": 10, "cost_per_kwh": 0.5} | changes


def island_path(folder, columns, others=(), tables=None, **changes):
    """Off the grid unless `off_grid` is false. A column named as a key is that key's signal."""
    house = {"name": "house", "load_kw": 1, "off_grid": True} | changes
    house |= {key: key for key in ("load_kw", "pv_kw") if key in columns}
    tables = {"tariff": {"import_price": 0}, "forecast": {"method": "perfect"}} | (tables or {})
    return write_site(folder, columns, microgrid=[house, *others], **tables)


def island(*arguments, **changes):
    return load_site(island_path(*arguments, **changes))
