// What a microgrid's meter may do and does, beyond its summed power: one line for each that applies.

import { IDLE_KW, power, withUnit } from "./format.js";
import { PHASES } from "./phases.js";

const reactive = (kvar) =>
  Math.abs(kvar ?? 0) < 0.05
    ? withUnit(kvar, 1, "kvar")
    : `${withUnit(Math.abs(kvar), 1, "kvar")} ${kvar > 0 ? "absorbed" : "supplied"}`;

function envelope({ envelope: range, island }) {
  if (!range || island) return null;
  if (range.reason) return `No envelope: ${range.reason}`;
  if (range.grid_max_kw - range.grid_min_kw < IDLE_KW) return `Envelope ${power(range.grid_max_kw)}, with no room`;
  return `Envelope ${power(range.grid_min_kw)} to ${power(range.grid_max_kw)}`;
}

function reactivePower(microgrid, { reactive_kvar: read, reactive_setpoint_kvar: asked }) {
  if (!microgrid.max_kvar && read == null) return null;
  return `Reactive ${reactive(read)}${asked == null ? "" : ` · asked ${reactive(asked)}`}`;
}

function byPhase(microgrid, { phase_kw: kw, phase_amps: amps, phase_pu: pu }) {
  if (!(kw || amps || pu)) return [];
  return PHASES.flatMap((phase, k) => {
    const parts = [kw && power(kw[k]), amps && withUnit(amps[k], 1, "A"), pu && withUnit(pu[k], 3, "pu")];
    return (microgrid.phase ?? phase) === phase ? `Phase ${phase}: ${parts.filter(Boolean).join(" · ")}` : [];
  });
}

const LIMITS = { import: "Import limit", export: "Export limit", controllable: "Limit on controllable devices" };

const limitText = ({ limit, kw }) => `${LIMITS[limit]} ${kw == null ? "lifted" : power(kw)}`;

// A fixed limit on import or export is in the band already.
const freshLimits = ({ limits }) =>
  limits.filter(({ limit, signal, stale }) => !stale && (signal || limit === "controllable")).map(limitText);

export const staleLimits = ({ limits }) =>
  limits.filter(({ stale }) => stale).map((each) => `${limitText(each)}, as its signal ${each.signal} is stale`);

export const meterLines = (microgrid, seen) =>
  [envelope(seen), ...freshLimits(seen), reactivePower(microgrid, seen), ...byPhase(microgrid, seen)].filter(Boolean);
