// The assets that follow the plan, shown by the channels that their kinds declare.

import { html } from "./dom.js";
import { percent, power, total, withUnit } from "./format.js";

const MAX_LINES = 5; // one for each tone; with more assets, a line is the sum of a kind

const quantity = (value, unit) => (unit === "kW" ? power(value) : unit ? withUnit(value, 1, unit) : percent(value));

const scheduled = (kinds, assets) => Object.entries(assets).filter(([, { kind }]) => !kinds[kind].balancing);

// What they draw together: undefined with none, and null if one is unmeasured.
export function assetsKw(kinds, assets) {
  const powers = scheduled(kinds, assets).map(([, { reading }]) => reading.kw ?? null);
  if (powers.length) return powers.includes(null) ? null : total(powers);
}

export function assetRows(kinds, assets) {
  return scheduled(kinds, assets).map(([name, { kind, available, reading, setpoint }]) => {
    const { channels } = kinds[kind];
    const entry = (values) => (channel) =>
      html("span", {}, `${channel.label} `, html("b", {}, quantity(values[channel.name], channel.unit)));
    const released = !Object.keys(setpoint).length;
    return html(
      "p",
      { class: "asset", "data-available": available },
      html("strong", {}, name),
      html("span", { class: "state" }, !available ? "Unavailable" : released ? "Released" : "Available"),
      ...channels.filter((channel) => !channel.commanded).map(entry(reading)),
      ...channels.filter((channel) => channel.commanded).map(entry(setpoint)),
    );
  });
}

// The chart's lines. Each sums the powers of its `members`, which are pairs of microgrid and asset.
export function assetLines({ kinds, microgrids }) {
  const all = microgrids.flatMap((microgrid) =>
    scheduled(kinds, microgrid.assets).map(([name, { kind }]) => [microgrid.name, name, kind]),
  );
  const members = new Map();
  for (const [microgrid, name, kind] of all) {
    const label = all.length > MAX_LINES ? kind : microgrids.length > 1 ? `${microgrid} ${name}` : name;
    members.set(label, [...(members.get(label) ?? []), [microgrid, name]]);
  }
  return [...members].map(([name, own], k) => ({
    key: `asset-${k}`,
    name,
    members: own,
    tone: `tone-${k % MAX_LINES}`,
    spell: power,
    optional: true,
  }));
}

// One part of a series, with a column for each line that has members in it. A sum with a gap is a gap.
export function withAssetColumns(part, lines) {
  const columns = lines.map(({ key, members }) => {
    const powers = members.map(([microgrid, name]) => part.assets?.[microgrid]?.[name]?.kw).filter(Boolean);
    const sum = (k) => (powers.some((kw) => kw[k] == null) ? null : powers.reduce((all, kw) => all + kw[k], 0));
    return [key, powers.length ? part.slots.map((_, k) => sum(k)) : null];
  });
  return { ...part, ...Object.fromEntries(columns) };
}
