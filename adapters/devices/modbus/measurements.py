"""What a SunSpec device measures. It is judged by its points: a listed model may be empty."""

import re

from adapters.devices.modbus.models import DC_INPUTS, INVERTERS, MAX_INPUTS, METERS, Models

ASLEEP = {"St": (1, 2), "InvSt": (0, 1)}  # off, or sleeping
SETTINGS = (702, 121)  # with the ratings that an installer may change
STORAGE_INPUT = re.compile(r"st ?(dis)?cha", re.IGNORECASE)  # Fronius labels them StCha and StDisCha


def changing(models: Models) -> list[int]:
    """The models that a poll must read again: all that one of an inverter's readings may come from."""
    return [*INVERTERS, *((DC_INPUTS, 802, 713, 124) if has_storage(models) else ())]


def has_storage(models: Models) -> bool:
    """An SoC alone proves nothing: model 713 reads 0 with no storage."""
    return any(
        models.value(point) for point in ((713, "WHRtg"), (713, "SoC"), (802, "WHRtg"), (124, "WChaMax"))
    )


def has_solar_inputs(models: Models) -> bool:
    return bool(_inputs_w(models)["solar"])


def rating_w(models: Models) -> float | None:
    """What a limit in percent refers to."""
    return models.value((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")) or None


def apparent_rating_va(models: Models) -> float | None:
    return models.value((702, "VAMax"), (121, "VAMax"), (702, "VAMaxRtg"), (120, "VARtg")) or None


def one_way_rating_var(models: Models, injects: bool) -> float | None:
    """Makers differ on whether the rating for absorbing has a sign."""
    way, quadrant = ("Inj", "Q1") if injects else ("Abs", "Q4")
    settings = (702, f"VarMax{way}"), (121, f"VArMax{quadrant}")
    var = models.value(*settings, (702, f"VarMax{way}Rtg"), (120, f"VArRtg{quadrant}"))
    return None if var is None else abs(var)


def reactive_rating_var(models: Models) -> float | None:
    """The smaller of the two directions."""
    ratings = (one_way_rating_var(models, injects) for injects in (True, False))
    return min((var for var in ratings if var is not None), default=None)


def absorbed_var(models: Models) -> float | None:
    var = models.value(*((model_id, "Var" if model_id == 701 else "VAr") for model_id in INVERTERS))
    return None if var is None else -var


def capacity_wh(models: Models) -> float | None:
    return models.value((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")) or None


def charge_rating_w(models: Models) -> float | None:
    return models.value((802, "WChaRteMax"), (702, "WChaRteMaxRtg"), (124, "WChaMax"), (120, "MaxChaRte"))


def discharge_rating_w(models: Models) -> float | None:
    return models.value(
        (802, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (124, "WChaMax"), (120, "MaxDisChaRte")
    )


def soc(models: Models) -> float | None:
    percent = models.value((713, "SoC"), (802, "SoC"), (124, "ChaState")) if has_storage(models) else None
    return None if percent is None else percent / 100


def min_soc(models: Models) -> float | None:
    percent = models.value((802, "SoCRsvMin"), (124, "MinRsvPct"))
    return None if percent is None else percent / 100


def on_grid(models: Models) -> bool | None:
    """An inverter that is disconnected may only be asleep. One that forms a grid too runs in backup."""
    forms_grid = int(models.value((701, "DERMode")) or 0) & 2
    return False if forms_grid and models.value((701, "ConnSt")) == 0 else None


def inverter_w(models: Models) -> float | None:
    """The AC power; > 0 generates. An inverter that says it is asleep makes none."""
    watts = models.value(*((model_id, "W") for model_id in INVERTERS))
    if watts is None and (model := models.first(*INVERTERS)):
        state = "InvSt" if model.id == 701 else "St"
        return 0.0 if model[state] in ASLEEP[state] else None
    return watts


def meter_w(models: Models) -> float | None:
    return models.value(*((model_id, "W") for model_id in METERS))


def battery_w(models: Models, hybrid: bool) -> float | None:
    """> 0 charges. The AC power is the battery's only where no solar power shares the inverter."""
    if not has_storage(models):
        return None
    if not hybrid and (watts := inverter_w(models)) is not None:
        return -watts
    inputs = _inputs_w(models)
    if inputs["charge"] and inputs["discharge"]:
        charge_w, discharge_w = _total(inputs["charge"]), _total(inputs["discharge"])
        return None if charge_w is None or discharge_w is None else charge_w - discharge_w
    watts = models.value((802, "W"))
    return None if watts is None else -watts


def solar_w(models: Models) -> float | None:
    if not has_storage(models):
        return inverter_w(models)
    if (inputs := _inputs_w(models))["charge"]:
        return _total(inputs["solar"])
    ac_w, stored_w = inverter_w(models), battery_w(models, hybrid=True)
    # The battery is measured on the DC side, so at night this is the conversion loss, under zero.
    return None if ac_w is None or stored_w is None else max(ac_w + stored_w, 0.0)


def _inputs_w(models: Models) -> dict[str, list[float | None]]:
    inputs: dict[str, list[float | None]] = {"solar": [], "charge": [], "discharge": []}
    if model := models.first(DC_INPUTS):
        for k in range(min(int(model["N"] or 0), MAX_INPUTS)):
            label = STORAGE_INPUT.match(model.text(f"{k}.IDStr"))
            inputs["solar" if not label else "discharge" if label[1] else "charge"].append(model[f"{k}.DCW"])
    return inputs


def _total(parts: list[float | None]) -> float | None:
    return None if None in parts else sum(filter(None, parts))
