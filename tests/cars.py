"""Sites with cars, for sums that can be done by hand. Slots are hours from midnight."""

from datetime import timedelta

from gridmodel import load_site
from tests.sites import START, write_site

PRICES = [0.4, 0.1, 0.3, 0.2, 0.5, 0.05]


def at(hours):
    return START + timedelta(hours=hours)


def stay(arrival, departure, kwh):
    return {"arrival": at(arrival), "departure": at(departure), "energy_kwh": kwh}


def car(name="car", **keys):
    return {"name": name, "max_kw": 7} | keys


def car_file(folder, *cars, prices=PRICES, tables=None, **house):
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}} | (tables or {})
    house = {"name": "house", "load_kw": 1, "ev": list(cars)} | house
    return write_site(folder, {"price": prices}, microgrid=[house], **tables)


def car_site(folder, *cars, **changes):
    return load_site(car_file(folder, *cars, **changes))
