// A battery's mode in the operator's words, with the band and the cap that it holds.

import { power } from "./format.js";

const MODES = {
  fixed: "Fixed power",
  self_consumption: "Self-consumption",
  charge: "Grid charging",
  hold: "Store surplus",
  sell: "Cover load",
  peak_limit: "Peak shaving",
  feeder_limit: "Feeder limit",
  grid_limit: "Grid limit",
  own_mode: "Released",
};

// In an island the battery is not commanded, whatever mode the fast loop has it in.
export const modeName = (seen) => (seen.island && seen.mode ? "Forms the grid" : MODES[seen.mode]);

function band(meter, lowest, highest) {
  if (lowest == null && highest == null) return null;
  if (lowest == null) return `${meter} at most ${power(highest)}`;
  if (highest == null) return `${meter} at least ${power(lowest)}`;
  const [from, to] = [power(lowest), power(highest)];
  return from === to ? `${meter} at ${to}` : `${meter} from ${from} to ${to}`;
}

export function targets(seen) {
  if (seen.island) return "";
  const [peak, charging] = [power(seen.peak_cap_kw), power(seen.charging_cap_kw)];
  const parts = [
    band("Substation", seen.substation_min_kw, seen.substation_max_kw),
    band("Meter", seen.grid_min_kw, seen.grid_max_kw),
    seen.peak_cap_kw != null && `Slot mean at most ${peak}`,
    charging !== peak && `No charging above ${charging}`,
  ];
  return parts.filter(Boolean).join(" · ");
}
