// One microgrid's assets: what each does and why. Many of a kind are folded under a summary.

import { listed, quantity } from "./assets.js";
import { html, setChildren, setText } from "./dom.js";
import { IDLE_KW, power, total } from "./format.js";

const MAX_UNFOLDED = 4;
const STATES = { unmet: "Need not met", shed: "Shedding", will_shed: "Will shed", waiting: "Waiting" };

function stateOf({ available, reading, setpoint, driver }, { implicit }) {
  if (driver in STATES) return STATES[driver];
  if (!available) return implicit ? "Idle" : "Unavailable";
  if (!Object.keys(setpoint).length) return "Released";
  return Math.abs(reading.kw) > IDLE_KW ? "Running" : "Idle";
}

const TONES = { "Need not met": "warning", "Will shed": "warning", Shedding: "bad", Unavailable: "bad" };

export class AssetList {
  element = html("div", { class: "assets" });
  #rows = new Map();
  #folds = [];

  // `edit` opens the form for an asset's settable channels.
  constructor(site, microgrid, edit) {
    this.site = site;
    const byKind = new Map();
    for (const [name, { kind }] of listed(site.kinds, microgrid.assets))
      byKind.set(kind, [...(byKind.get(kind) ?? []), name]);
    for (const [kind, names] of byKind) {
      const items = names.map((name) => this.#row(name, site.kinds[kind], edit));
      if (names.length <= MAX_UNFOLDED) this.element.append(...items);
      else {
        const summary = html("summary", {});
        this.#folds.push({ kind, names, summary });
        const list = html("div", { class: "folded", tabindex: 0 }, ...items);
        this.element.append(html("details", { class: "fold" }, summary, list));
      }
    }
  }

  #row(name, kind, edit) {
    const row = {
      state: html("span", { class: "state" }),
      why: html("p", { class: "reason" }),
      values: html("p", { class: "values" }),
    };
    const settable = kind.channels.some((channel) => channel.settable);
    const button = settable && html("button", { type: "button", "aria-label": `Set ${name}` }, "Set");
    if (button) button.addEventListener("click", () => edit(name));
    const head = html("div", { class: "head" }, html("strong", {}, name), row.state, button);
    row.item = html("div", { class: "asset" }, head, row.why, row.values);
    this.#rows.set(name, row);
    return row.item;
  }

  show(assets) {
    for (const [name, row] of this.#rows) {
      const asset = assets[name];
      const kind = this.site.kinds[asset.kind];
      const state = stateOf(asset, kind);
      row.item.dataset.tone = TONES[state] ?? (state === "Running" ? "running" : "");
      setText(row.state, state);
      setText(row.why, asset.why ?? "");
      setChildren(row.values, kind.implicit ? [] : this.#values(kind, asset));
    }
    for (const { kind, names, summary } of this.#folds) {
      const counts = new Map();
      for (const name of names) {
        const state = this.#rows.get(name).state.textContent;
        counts.set(state, (counts.get(state) ?? 0) + 1);
      }
      const kw = total(names.map((name) => assets[name].reading.kw));
      setChildren(summary, [
        html("strong", {}, `${names.length} × ${kind}, ${power(kw)}`),
        ...[...counts]
          .sort()
          .map(([state, count]) =>
            html("span", { class: "state", "data-tone": TONES[state] ?? "" }, `${state} ${count}`),
          ),
      ]);
    }
  }

  // The reason tells of a switch that matters, and an optional channel with no value is left out.
  #values({ channels }, { reading, setpoint }) {
    const entry = (channel) => {
      const value = (channel.commanded ? setpoint : reading)[channel.name];
      if (channel.unit === "switch" || (value == null && channel.name !== "kw" && channel.required === false))
        return [];
      return html("span", {}, `${channel.label} `, html("b", {}, quantity(value, channel.unit, this.site)));
    };
    return [false, true].flatMap((side) => channels.filter((c) => c.commanded === side).flatMap(entry));
  }
}
