// The protective states in force, above all else on the page. The gravest come first.

import { byId, html, setChildren } from "./dom.js";

const STATES = {
  outage: "Grid outage",
  overload: "Overload",
  no_soc: "No state of charge",
  soc_lost: "State of charge lost",
  asset_not_following: "An asset is not following",
  not_following: "Not following",
  refused: "Setpoint refused",
  falls_short: "Falls short",
  no_reactive_power: "No reactive power",
  no_telemetry: "No telemetry",
  meter_stuck: "Meter stuck",
  soc_stuck: "State of charge stuck",
  soc_drift: "State of charge drifts",
  voltage_sensor: "Voltage sensor",
  phase_sensor: "Phase sensor",
  no_phase_readings: "No readings by phase",
};
const ORDER = Object.keys(STATES);
const GRAVE = ["outage", "overload"];

export function showProtections(status) {
  const rows = status.microgrids
    .flatMap((seen) => seen.protections)
    .sort((a, b) => ORDER.indexOf(a.state) - ORDER.indexOf(b.state))
    .map(({ state, text }) =>
      html(
        "li",
        { class: GRAVE.includes(state) ? "grave" : "" },
        html("b", {}, STATES[state] ?? state),
        html("span", {}, text),
      ),
    );
  byId("protection").hidden = !rows.length;
  setChildren(byId("protections"), rows);
}

// What a microgrid's own row says. Silence and a refusal have words of their own there.
export const stateNames = (seen) =>
  seen.protections
    .filter(({ state }) => state !== "no_telemetry" && state !== "refused")
    .map(({ state }) => `${STATES[state] ?? state}.`);
