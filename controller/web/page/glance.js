// The three answers at the top: is it healthy, what is it doing and why, and what has it saved.

import { assetsKw } from "./assets.js";
import { byId, html, setChildren, setText } from "./dom.js";
import { troubles } from "./fleet.js";
import { IDLE_KW, batteryAction, duration, power, price, total, withUnit } from "./format.js";
import { modeName } from "./modes.js";

const MAX_LINES = 3;
const DRIVERS = {
  price: "the price",
  voltage: "a voltage limit",
  current: "a current limit",
  unbalance: "the limit on unbalance",
  import_limit: "an import limit",
  export_limit: "an export limit",
  demand_charge: "the demand charge",
  soc_limit: "the state of charge",
  device: "the device's own limit",
  override: "an override",
  island: "an island's balance",
};
const FALLBACKS = {
  last_plan: "Following the last good plan",
  rule: "Following the fallback rule",
  release: "Sending no setpoints",
};

const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const some = (lines) =>
  lines.length > MAX_LINES
    ? [...lines.slice(0, MAX_LINES), `and ${lines.length - MAX_LINES} more`]
    : lines;

// Each word with its count, the most common first.
function tally(words) {
  const counts = new Map();
  for (const word of words.filter(Boolean)) counts.set(word, (counts.get(word) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1]);
}

export function showGlance(site, status) {
  setText(byId("clock"), site.times.full(status.time));
  showHealth(site, status);
  showNow(site, status);
  showCosts(site, status);
}

// Load that is shed, and needs that cannot be met.
function shortfalls(microgrids) {
  const assets = microgrids.flatMap((seen) =>
    Object.entries(seen.assets).map(([name, asset]) => ({ ...asset, name, owner: seen.name })),
  );
  const where = ({ owner }) => (microgrids.length > 1 ? `${owner}: ` : "");
  const shed = assets.filter(({ driver }) => driver === "shed" || driver === "will_shed");
  const unmet = assets.filter(({ driver }) => driver === "unmet").map((asset) => where(asset) + asset.name);
  return [
    ...shed.map((asset) => where(asset) + asset.why),
    unmet.length && `A need cannot be met: ${some(unmet).join(", ")}.`,
  ];
}

function showHealth(site, status) {
  const { decision, microgrids, feeds } = status;
  const troubled = microgrids.filter((seen) => troubles(seen).length).length;
  const failing = feeds.filter((feed) => feed.error);
  const stale = new Set(microgrids.flatMap(({ limits }) => limits.flatMap((each) => (each.stale ? each.signal : []))));
  const concerns = [
    FALLBACKS[decision?.rung] ?? (decision?.because.length && sentence(decision.because[0])),
    status.storage_error && `State is not being recorded: ${status.storage_error}`,
    ...failing.map((feed) => `Feed ${feed.name}: ${feed.error}`),
    ...[...stale].map((signal) => `The limit ${signal} is stale, so its safe value holds`),
    ...shortfalls(microgrids),
    ...(decision?.tolerated ?? []).map((limit) => `Beyond the batteries' reach: ${limit}`),
  ].filter(Boolean);
  const [state, word] =
    !status.ready && status.role !== "standby"
      ? ["bad", "Not ready"]
      : concerns.length || troubled
        ? ["warning", "Needs attention"]
        : ["good", status.role === "standby" ? "Standing by" : "Healthy"];
  byId("health").dataset.state = state;
  setText(byId("health-word"), word);
  document.title = `${word} · ${site.name}`;
  const problems = status.problems.filter((problem) => !status.warnings.includes(problem));
  setChildren(
    byId("problems"),
    some([...problems.map(sentence), ...concerns]).map((line) => html("li", {}, line)),
  );
  const chip = (fine, text) => html("li", { class: fine ? "" : "failing" }, text);
  const chips = [
    chip(status.broker_connected, status.broker_connected ? "Broker connected" : "No broker"),
    chip(!troubled, `Devices ${microgrids.length - troubled} of ${microgrids.length}`),
    chip(!status.storage_error, status.storage_error ? "Not recording" : "Recording"),
    feeds.length && chip(!failing.length, `Feeds ${feeds.length - failing.length} of ${feeds.length}`),
  ];
  setChildren(byId("checks"), chips.filter(Boolean));
}

function showNow(site, status) {
  const [word, why] = doing(site, status);
  setText(byId("now-word"), word);
  setText(byId("now-why"), why);
  const modes = tally(status.microgrids.map(modeName));
  const counted = ([mode, count]) => (status.microgrids.length > 1 ? `${mode} × ${count}` : mode);
  setChildren(
    byId("now-mode"),
    modes.map((entry) => html("b", { class: "mode" }, counted(entry))),
  );
  const islands = status.microgrids.filter((seen) => seen.island);
  const isIsland = islands.length === status.microgrids.length;
  // An asset's own row tells of its need.
  const places = status.microgrids.flatMap(({ name, assets }) =>
    Object.keys(assets).flatMap((asset) => (assets[asset].why ? ` at ${name}/${asset} by ` : [])),
  );
  const relaxed = (status.decision?.relaxed ?? []).filter((text) => !places.some((at) => text.includes(at)));
  const notes = [
    status.role === "shadow" && "Shadow mode: planning, and sending nothing.",
    isIsland && "It runs as an island, with no grid.",
    !isIsland && islands.length && `With no grid: ${some(islands.map(({ name }) => name)).join(", ")}.`,
    !isIsland && status.import_price != null && `Import costs ${price(status.import_price, site)}.`,
    relaxed.length && `The plan relaxes ${some(relaxed).join("; ")}.`,
  ];
  setText(byId("now-plan"), notes.filter(Boolean).join(" "));
}

function doing(site, status) {
  const { decision, microgrids } = status;
  if (status.role === "standby")
    return ["Standing by", "Another controller is in charge. This one takes over if it stops."];
  if (status.paused && decision?.rung !== "override")
    return ["Paused", "Batteries and links are held idle until an operator resumes."];
  if (!decision) return ["Starting", "The first plan follows the first telemetry."];
  const stores = microgrids.filter((_, n) => site.microgrids[n].battery);
  const drawnKw = total(microgrids.map((seen) => assetsKw(site.kinds, seen.assets)));
  const assets = drawnKw != null && `Assets ${drawnKw < -IDLE_KW ? "give" : "draw"} ${power(Math.abs(drawnKw))}`;
  const word = !stores.length
    ? assets || "No battery"
    : status.role === "shadow"
      ? `Would be ${batteryAction(total(stores.map((seen) => seen.expected_kw)) ?? 0).replace(/^./, (c) => c.toLowerCase())}`
      : batteryAction(total(stores.map((seen) => seen.battery_kw)));
  if (decision.rung in FALLBACKS) return [word, sentence(decision.because.join("; "))];
  if (microgrids.length === 1) return [word, microgrids[0].why];
  const moving = stores.filter((seen) => Math.abs(seen.expected_kw) > IDLE_KW);
  const drivers = tally((moving.length ? moving : stores).map((seen) => DRIVERS[seen.driver]));
  const parts = drivers.map(([driver, count]) => `${driver} (${count} of ${stores.length} batteries)`);
  return [
    word,
    parts.length ? `${moving.length ? "Driven" : "Held"} by ${new Intl.ListFormat("en").format(parts)}.` : "",
  ];
}

function showCosts(site, { last_day: day, since_start: run, role }) {
  const amount = (value) => withUnit(value, 2, site.currency);
  // An idle car is not charged and an idle island is dark, so with such assets there is no saving to show.
  if (Object.values(site.kinds).some((kind) => !kind.balancing)) {
    setText(byId("money-title"), day ? `Cost over the last ${duration(day.hours * 3600)}` : "Cost");
    setText(byId("saving"), amount(day?.cost));
    setText(byId("cost"), day ? "" : "The first figure comes when this slot ends.");
    return setText(byId("since"), day ? `${amount(run.cost)} since the daemon started.` : "");
  }
  const saved = role === "shadow" ? "Saved by the site's present control" : "Saved";
  setText(byId("money-title"), day ? `${saved} over the last ${duration(day.hours * 3600)}` : saved);
  setText(byId("saving"), amount(day?.saving));
  const against = day && `Cost ${amount(day.cost)}, against ${amount(day.idle_cost)} if idle.`;
  setText(byId("cost"), against ?? "The first figure comes when this slot ends.");
  const stored = day?.saving < 0 ? " Stored energy counts once it is used." : "";
  setText(byId("since"), day ? `${amount(run.saving)} since the daemon started.${stored}` : "");
}
