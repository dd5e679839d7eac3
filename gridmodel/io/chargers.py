"""What a site must meet for its OCPP chargers: a login each, and defaults that the fuse can carry."""

import math
from dataclasses import replace

from gridmodel.assets.base import Asset
from gridmodel.assets.ev import Car
from gridmodel.errors import InputError, quoted
from gridmodel.messages import PHASES
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.ocpp import MIN_AMPS, OcppDevice
from gridmodel.site import Site

ONE_PHASE_AMPS = 32.5  # the most that a one-phase charger is rated for
CHARGER_WIDE = ("password_env", "password_file", "meter_seconds")
MARGIN_KW = 0.006  # the controller may run this little under `min_kw`, and that must still reach 6 A


def with_chargers(site: Site, notes: list[str]) -> Site:
    """The site, with each such charger's `min_kw` raised to a limit that it can be given."""
    sockets: dict[str, list[tuple[str, OcppDevice]]] = {}  # by charger, each with its microgrid
    microgrids = []
    for microgrid in site.microgrids:
        place, fitted = f"{site.path}: microgrid {quoted(microgrid.name)}", dict[str, Asset]()
        for asset in None, *microgrid.assets:
            if not isinstance(device := asset.device if asset else microgrid.device, OcppDevice):
                continue
            if not isinstance(asset, Car):
                raise InputError(f'{place}: adapter "ocpp" is for a charger; put it in [microgrid.ev.device]')
            own = f"{place}: ev {quoted(asset.name)}"
            others = sockets.setdefault(device.charge_point_id, [])
            for other in others:
                _check_shared((microgrid.name, device), other, own)
            others.append((microgrid.name, device))
            if not (site.ocpp.is_on_loopback or device.password_env or device.password_file):
                raise InputError(
                    f"{own}: [ocpp] listens beyond this computer, so the charger needs a password; "
                    "add password_file or password_env to its device"
                )
            fitted[asset.name] = car = _fitted(asset, device, microgrid, own)
            assert isinstance(car.device, OcppDevice)
            notes.append(
                f"{microgrid.name}/{car.name}: the charger is taken to have {car.device.phases} phase(s), "
                f"runs at {car.min_kw:.2f} kW or more, and with no controller may draw "
                f"{device.default_kw:g} kW (default_kw)."
            )
        if fitted:
            cars = tuple(fitted.get(a.name, a) for a in microgrid.assets if isinstance(a, Car))
            microgrid = microgrid.model_copy(update={Car.kind: cars})
            _check_defaults(site, microgrid, place)
        microgrids.append(microgrid)
    return replace(site, microgrids=tuple(microgrids)) if sockets else site


def _check_shared(own: tuple[str, OcppDevice], other: tuple[str, OcppDevice], place: str) -> None:
    place = f"{place}: charge_point_id {quoted(own[1].charge_point_id)} is used twice"
    if own[0] != other[0]:
        raise InputError(f"{place}, and a charger's connectors must be in one microgrid")
    if own[1].connector == other[1].connector:
        raise InputError(f"{place}; if the charger has two sockets, give one of them connector = 2")
    for key in CHARGER_WIDE:
        if getattr(own[1], key) != getattr(other[1], key):
            raise InputError(f"{place}, and {key} is the whole charger's; give both the same")


def _fitted(car: Car, device: OcppDevice, microgrid: Microgrid, place: str) -> Car:
    """A limit is sent in amperes, so the wrong phases give a third of the power, or three times it."""
    fits_one = car.max_kw <= ONE_PHASE_AMPS * device.phase_voltage_v / 1000
    if fits_one and "phases" not in device.model_fields_set:
        if not (microgrid.phase or car.phase):
            amps = 1000 * car.max_kw / device.phase_voltage_v
            raise InputError(
                f"{place}: max_kw {car.max_kw:g} is {amps:.3g} A on one phase or {amps / 3:.3g} A on three; "
                "give its device phases = 1 or phases = 3, as the charger is wired"
            )
        device = device.model_copy(update={"phases": 1})
    if microgrid.max_amps and not microgrid.phase and (device.phases == 1) != bool(car.phase):
        fix = "leave phase out" if car.phase else 'give the ev its phase, such as phase = "a"'
        raise InputError(
            f"{place}: its charger has {device.phases} phase(s), and max_amps counts each; {fix}"
        )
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
    for phase in PHASES if microgrid.max_amps else ():
        amps = sum(
            asset.device.default_kw / asset.device.kw_per_amp
            for asset in microgrid.named_assets
            if isinstance(asset.device, OcppDevice) and asset.phase in (None, phase)
        )
        volts = site.phase_voltage_v[site.index[microgrid.name]]
        left_amps = (microgrid.max_amps or 0.0) - 1000 * other_kw / volts / (1 if microgrid.phase else 3)
        if amps > left_amps + 1e-9:
            raise InputError(
                f"{place}, which is {amps:.3g} A in phase {phase}, but beside {other_kw:g} kW of other load, "
                f"max_amps leaves {max(left_amps, 0):.3g} A; lower default_kw"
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
