"""What a site must meet for its OCPP chargers: a login each, and defaults that the fuse can carry."""

import math
from dataclasses import replace

from gridmodel.assets.base import Asset
from gridmodel.assets.ev import Car
from gridmodel.errors import InputError, quoted
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.ocpp import MIN_AMPS, OcppDevice
from gridmodel.site import Site

ONE_PHASE_AMPS = 32.5  # the most that a one-phase charger is rated for
MARGIN_KW = 0.006  # the controller may run this little under `min_kw`, and that must still reach 6 A


def with_chargers(site: Site, notes: list[str]) -> Site:
    """The site, with each such charger's `min_kw` raised to a limit that it can be given."""
    names: set[str] = set()
    microgrids = []
    for microgrid in site.microgrids:
        place, fitted = f"{site.path}: microgrid {quoted(microgrid.name)}", dict[str, Asset]()
        for asset in None, *microgrid.assets:
            if not isinstance(device := asset.device if asset else microgrid.device, OcppDevice):
                continue
            if not isinstance(asset, Car):
                raise InputError(f'{place}: adapter "ocpp" is for a charger; put it in [microgrid.ev.device]')
            own = f"{place}: ev {quoted(asset.name)}"
            if device.charge_point_id in names:
                raise InputError(f"{own}: charge_point_id {quoted(device.charge_point_id)} is used twice")
            names.add(device.charge_point_id)
            if not (site.ocpp.is_on_loopback or device.password_env or device.password_file):
                raise InputError(
                    f"{own}: [ocpp] listens beyond this computer, so the charger needs a password; "
                    "add password_file or password_env to its device"
                )
            fitted[asset.name] = car = _fitted(asset, device, own)
            assert isinstance(car.device, OcppDevice)
            notes.append(
                f"{microgrid.name}/{car.name}: the charger is taken to have {car.device.phases} phase(s), "
                f"runs at {car.min_kw:.2f} kW or more, and with no controller may draw "
                f"{device.default_kw:g} kW (default_kw)."
            )
        if fitted:
            _check_defaults(site, microgrid, place)
            cars = tuple(fitted.get(a.name, a) for a in microgrid.assets if isinstance(a, Car))
            microgrid = microgrid.model_copy(update={Car.kind: cars})
        microgrids.append(microgrid)
    return replace(site, microgrids=tuple(microgrids)) if names else site


def _fitted(car: Car, device: OcppDevice, place: str) -> Car:
    """Three phases is the safe guess. One is taken only where three could not run at the stated powers."""
    fits_one = car.max_kw <= ONE_PHASE_AMPS * device.phase_voltage_v / 1000
    slowest_kw = car.min_kw or car.max_kw
    if "phases" not in device.model_fields_set and fits_one and slowest_kw < 0.9 * device.lowest_limit_kw(0):
        device = device.model_copy(update={"phases": 1})
    floor_kw = device.lowest_limit_kw(0)
    floor = f"{floor_kw:g} kW, which is {MIN_AMPS:g} A on {device.phases} phase(s)"
    if car.max_kw < floor_kw:
        raise InputError(f"{place}: max_kw is under {floor}; check it and device.phases")
    if (min_kw := device.lowest_limit_kw(car.min_kw)) > car.max_kw:
        raise InputError(f"{place}: no step of 0.1 A lies between min_kw and max_kw; lower min_kw")
    if device.default_kw and not floor_kw <= device.default_kw <= car.max_kw:
        raise InputError(f"{place}: device.default_kw must be 0, or from {floor}, up to max_kw")
    return car.model_copy(update={"device": device, "min_kw": min(min_kw + MARGIN_KW, car.max_kw)})


def _check_defaults(site: Site, microgrid: Microgrid, place: str) -> None:
    """When the controller dies, all fall back together, and no battery or sun can be counted on."""
    total_kw = sum(a.device.default_kw for a in microgrid.assets if isinstance(a.device, OcppDevice))
    if not total_kw:
        return
    place = f"{place}: with no controller its chargers may draw {total_kw:g} kW together (default_kw)"
    if microgrid.off_grid:
        raise InputError(f"{place}, and off the grid nothing is sure to supply that; leave default_kw out")
    if (limit_kw := float(site.grid_limits_kw[1][site.index[microgrid.name]])) == math.inf:
        raise InputError(f"{place}; add max_import_kw, so that this can be checked against the fuse")
    if total_kw > (dimmed_kw := site.limits.lowest.controllable_kw[site.index[microgrid.name]]) + 1e-9:
        raise InputError(f"{place}, but max_controllable_kw may be {dimmed_kw:g}; lower default_kw")
    if (other_kw := site.ocpp.other_load_kw) is None:
        other_kw = _highest_other_kw(site, microgrid, place)
    if total_kw + other_kw > limit_kw + 1e-9:
        raise InputError(
            f"{place}, but beside {other_kw:g} kW of other load, max_import_kw leaves "
            f"{max(limit_kw - other_kw, 0):g} kW; lower default_kw, to 0 for some"
        )


def _highest_other_kw(site: Site, microgrid: Microgrid, place: str) -> float:
    """The highest load in the site's files, with every other scheduled asset at its rating."""
    load = microgrid.load_kw
    if load is None or (isinstance(load, str) and load not in site.signals):
        raise InputError(f"{place}, and its other load is unknown; state the highest as [ocpp] other_load_kw")
    others = (a for a in microgrid.named_assets if not (a.balancing or isinstance(a.device, OcppDevice)))
    load_kw = float(site.signals.series(load).max()) if isinstance(load, str) else load
    return load_kw + sum(asset.rated_kw[1] for asset in others)


def without_chargers(site: Site) -> Site:
    """For one that only listens beside a controller, and must leave the chargers' port to it."""

    def changed(microgrid: Microgrid) -> Microgrid:
        cars = [asset for asset in microgrid.assets if isinstance(asset, Car)]
        if not any(isinstance(car.device, OcppDevice) for car in cars):
            return microgrid
        kept = (
            c.model_copy(update={"device": None}) if isinstance(c.device, OcppDevice) else c for c in cars
        )
        return microgrid.model_copy(update={Car.kind: tuple(kept)})

    return replace(site, microgrids=tuple(map(changed, site.microgrids)))
