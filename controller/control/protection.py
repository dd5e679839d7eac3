"""The protective states of a microgrid: what the controller does in each, and what ends it."""

from enum import StrEnum


class Protection(StrEnum):
    NO_TELEMETRY = "no_telemetry"
    OUTAGE = "outage"
    NO_SOC = "no_soc"
    SOC_STUCK = "soc_stuck"
    SOC_LOST = "soc_lost"
    SOC_DRIFT = "soc_drift"
    METER_STUCK = "meter_stuck"
    VOLTAGE_SENSOR = "voltage_sensor"
    PHASE_SENSOR = "phase_sensor"
    NO_PHASE_READINGS = "no_phase_readings"
    REFUSED = "refused"
    FALLS_SHORT = "falls_short"
    NOT_FOLLOWING = "not_following"
    ASSET_NOT_FOLLOWING = "asset_not_following"
    NO_REACTIVE_POWER = "no_reactive_power"
    OVERLOAD = "overload"

    def sentence(self, name: str, cause: str) -> str:
        return f"{name}: {cause.rstrip('.')}. {_RESPONSES[self]}"


RELEASING = frozenset({Protection.NO_SOC, Protection.SOC_LOST, Protection.NOT_FOLLOWING})

_RESPONSES = {
    Protection.NO_TELEMETRY: "It is released until a valid reading comes.",
    Protection.OUTAGE: "Its battery is left to its own mode until the grid has been steady for a minute.",
    Protection.NO_SOC: "The battery is released to its own mode until it reports one.",
    Protection.SOC_STUCK: "The battery runs on its counted energy until the reading moves.",
    Protection.SOC_LOST: "The battery is released to its own mode, and probed again each hour.",
    Protection.SOC_DRIFT: "The battery stops at its band by either, until the two agree again.",
    Protection.METER_STUCK: "It is left out until it moves, or nothing speaks against it for five minutes.",
    Protection.VOLTAGE_SENSOR: "It counts again as soon as it agrees.",
    Protection.PHASE_SENSOR: "Until that is put right, any phase is taken to carry all of the load.",
    Protection.NO_PHASE_READINGS: "The load is taken to be balanced, so one phase may pass max_amps unseen.",
    Protection.REFUSED: "It is asked to idle, and tried again within five minutes.",
    Protection.FALLS_SHORT: "Only an overload asks it for more, and it is tried again within five minutes.",
    Protection.NOT_FOLLOWING: "The battery is released to its own mode, and tried again within five minutes.",
    Protection.ASSET_NOT_FOLLOWING: "That asset is released, and tried again within five minutes.",
    Protection.NO_REACTIVE_POWER: "Its reactive power is not counted on until it reports and follows again.",
    Protection.OVERLOAD: "It ends when the flow falls, or the battery can help again.",
}
