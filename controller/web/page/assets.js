// The assets that follow the plan, shown by the channels that their kinds declare.

import { MISSING, percent, power, total, withUnit } from "./format.js";

const MAX_LINES = 5; // one for each tone; with more assets, a line is the sum of a kind

export function quantity(value, unit, { times }) {
  if (value == null) return MISSING;
  if (unit === "time") return `${times.weekday(1000 * value)} ${times.clock(1000 * value)}`;
  return unit === "kW" ? power(value) : unit ? withUnit(value, 1, unit) : percent(value);
}

const scheduled = (kinds, assets) => Object.entries(assets).filter(([, { kind }]) => !kinds[kind].balancing);

// Those with a row of their own: the scheduled ones, and each of several batteries.
export function listed(kinds, assets) {
  const all = Object.entries(assets);
  const isOneOfSeveral = (kind) => all.filter(([, other]) => other.kind === kind).length > 1;
  return all.filter(([, { kind }]) => !kinds[kind].balancing || isOneOfSeveral(kind));
}

// What they draw together: undefined with none, and null if one is unmeasured.
export function assetsKw(kinds, assets) {
  const drawing = scheduled(kinds, assets).filter(([, { kind }]) => !kinds[kind].implicit);
  const powers = drawing.map(([, { reading }]) => reading.kw ?? null);
  if (powers.length) return powers.includes(null) ? null : total(powers);
}

// The chart's lines. Each sums the powers of its `members`, each a microgrid, an asset and a sign.
export function assetLines({ kinds, microgrids }) {
  const all = microgrids.flatMap((microgrid) =>
    scheduled(kinds, microgrid.assets).map(([name, { kind }]) => [microgrid.name, name, kind]),
  );
  const members = new Map();
  for (const [microgrid, name, kind] of all) {
    const own = kinds[kind].implicit ? "Load shed" : name;
    const group = kinds[kind].implicit ? own : kind;
    const label = all.length > MAX_LINES ? group : microgrids.length > 1 ? `${microgrid} ${own}` : own;
    members.set(label, [...(members.get(label) ?? []), [microgrid, name, kinds[kind].implicit ? -1 : 1]]);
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
    const sign = members[0][2];
    const sum = (k) => (powers.some((kw) => kw[k] == null) ? null : powers.reduce((all, kw) => all + sign * kw[k], 0));
    return [key, powers.length ? part.slots.map((_, k) => sum(k)) : null];
  });
  return { ...part, ...Object.fromEntries(columns) };
}
