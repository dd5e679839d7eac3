"""Files such as a user downloads, made from the home example's profiles."""

import pandas as pd

from gridmodel.examples import example_site


def home_hours(days):
    """Hourly load_kw, pv_kw and spot in EUR/MWh, by local time with no offset."""
    table = pd.read_csv(example_site("home").with_name("series.csv"))
    table.index = pd.to_datetime(table.pop("time").str[:19])
    return table.set_axis(["spot", "load_kw", "pv_kw"], axis=1).resample("h").mean()[: 24 * days]


def write_meter(path, table):
    """A net meter's export, with semicolons and decimal commas."""
    net = table["load_kw"] - table["pv_kw"]
    columns = {"Import (kWh)": net.clip(lower=0), "Export (kWh)": (-net).clip(lower=0)}
    pd.DataFrame(columns).round(4).to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    return path


def write_column(path, values, heading):
    values.rename(heading).round(4).to_csv(path)
    return path
