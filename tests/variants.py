"""The reference sites with changes, and their first planning problem."""

import tomllib
from datetime import timedelta

import tomli_w

from gridmodel import load_site
from gridmodel.mpc import Forecast, State
from tests.sites import case_path


def variant(folder, name="feeder34", hours=None, from_hour=0, change=lambda document: None, **tables):
    """A site in `folder` that reads the reference tables. `tables` are laid over its own."""
    path = case_path(name)
    document = tomllib.loads(path.read_text())
    for table, key in ("series", "file"), ("feeder", "buses"), ("feeder", "branches"):
        document[table][key] = str(path.parent / document[table][key])
    document["series"]["start"] += timedelta(hours=from_hour)
    document["control"] |= {"horizon_hours": hours} if hours else {}
    document |= {table: document.get(table, {}) | keys for table, keys in tables.items()}
    change(document)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text(tomli_w.dumps(document))
    return load_site(folder / "site.toml")


def first_problem(site):
    return State.initial(site), Forecast.recorded(
        site, site.time_grid.window(site.start, site.control.horizon_slots)
    )
