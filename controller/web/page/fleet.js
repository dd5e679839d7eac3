// The list of microgrids: what each battery does, and why. Those in trouble come first.

import { AssetList } from "./assetlist.js";
import { byId, html, setChildren, setText } from "./dom.js";
import { IDLE_KW, batteryAction, duration, percent, power } from "./format.js";
import { meterLines, staleLimits } from "./meter.js";
import { modeName, targets } from "./modes.js";
import { stateNames } from "./protections.js";

const FEW = 6;

export function troubles(seen) {
  const silence =
    seen.age_seconds == null ? "Never heard from." : `No usable reading for ${duration(seen.age_seconds)}.`;
  const outage = seen.protections.some(({ state }) => state === "outage");
  return [
    ...stateNames(seen),
    ...(seen.fresh || outage ? [] : [silence]),
    ...(seen.refusal == null ? [] : [`Refused its setpoint: ${seen.refusal || "no reason given"}`]),
    ...seen.problems,
  ];
}

export function activity(seen) {
  if (troubles(seen).length) return "troubled";
  return seen.battery_kw > IDLE_KW ? "charging" : seen.battery_kw < -IDLE_KW ? "discharging" : "idle";
}

export class Fleet {
  #rows = new Map();
  #links = [];
  #chosen = "";

  constructor(choose, edit) {
    this.choose = choose;
    this.edit = edit;
    byId("filter").addEventListener("input", () => this.#filter());
  }

  adopt(site) {
    this.#links = site.links;
    this.#rows = new Map(site.microgrids.map((microgrid) => [microgrid.name, this.#row(site, microgrid)]));
    byId("microgrids").replaceChildren(...[...this.#rows.values()].map((row) => row.item));
    byId("filter").hidden = site.microgrids.length <= FEW;
    byId("filter").value = "";
    setText(
      byId("fleet-title"),
      site.microgrids.length > 1 ? `${site.microgrids.length} microgrids` : "Microgrid",
    );
  }

  #row(site, microgrid) {
    const row = {
      microgrid,
      battery: microgrid.battery,
      name: html("button", { type: "button", class: "name", title: "Show in the charts" }, microgrid.name),
      action: html("span", { class: "action" }),
      level: html("span", {}),
      soc: html("span", { class: "soc" }),
      mode: html("b", { class: "mode" }),
      targets: html("span", { class: "targets quiet" }),
      why: html("p", { class: "why" }),
      troubles: html("div", { class: "troubles" }),
      readings: html("p", { class: "readings quiet" }),
      meter: html("div", { class: "readings meter quiet" }),
      links: html("p", { class: "readings links quiet" }),
      assets: new AssetList(site, microgrid, (asset) => this.edit(microgrid.name, asset)),
    };
    const gauge = microgrid.battery ? [html("span", { class: "gauge" }, row.level), row.soc] : [];
    const phase = microgrid.phase && html("span", { class: "phase", title: "Phase" }, microgrid.phase);
    const head = html("div", { class: "head" }, row.name, phase, row.action, ...gauge);
    const regulation = html("p", { class: "regulation" }, row.mode, row.targets);
    const parts = [row.why, row.troubles, row.readings, row.meter, row.links, row.assets.element];
    row.item = html("li", {}, head, regulation, ...parts);
    row.name.addEventListener("click", () => {
      this.choose(this.#chosen === microgrid.name && this.#rows.size > 1 ? "" : microgrid.name);
    });
    return row;
  }

  show(status) {
    const flows = new Map(status.microgrids.map(({ name }) => [name, []]));
    status.links.forEach(({ sent_kw: kw }, k) => {
      const { from, to } = this.#links[k];
      const [sender, receiver] = kw < 0 ? [to, from] : [from, to];
      const amount = power(kw == null ? null : Math.abs(kw));
      flows.get(sender)?.push(`${amount} to ${receiver}`);
      flows.get(receiver)?.push(`${amount} from ${sender}`);
    });
    for (const seen of status.microgrids) {
      const row = this.#rows.get(seen.name);
      row.item.dataset.activity = activity(seen);
      setText(row.action, row.battery ? batteryAction(seen.battery_kw) : "No battery");
      row.level.style.width = `${100 * (seen.soc ?? 0)}%`;
      setText(row.soc, percent(seen.soc));
      setText(row.mode, modeName(seen) ?? "");
      setText(row.targets, targets(seen));
      setText(row.why, seen.why);
      setText(row.links, flows.get(seen.name).join(" · "));
      setChildren(
        row.troubles,
        troubles(seen).map((text) => html("p", {}, text)),
      );
      setChildren(row.meter, [
        ...staleLimits(seen).map((text) => html("p", { class: "stale" }, text)),
        ...meterLines(row.microgrid, seen).map((text) => html("p", {}, text)),
      ]);
      row.assets.show(seen.assets);
      const exchange = seen.grid_kw < 0 ? `Export ${power(-seen.grid_kw)}` : `Import ${power(seen.grid_kw)}`;
      setText(
        row.readings,
        `Load ${power(seen.load_kw)} · Renewables ${power(seen.renewable_kw)} · ${seen.island ? "No grid" : exchange}`,
      );
    }
  }

  mark(name) {
    this.#chosen = name;
    for (const [key, row] of this.#rows)
      row.name.setAttribute("aria-pressed", key === name && this.#rows.size > 1);
    const item = this.#rows.get(name)?.item;
    const list = byId("microgrids");
    const below = item?.offsetTop + item?.offsetHeight > list.scrollTop + list.clientHeight;
    if (below || item?.offsetTop < list.scrollTop) list.scrollTop = item.offsetTop;
  }

  #filter() {
    const sought = byId("filter").value.trim().toLowerCase();
    for (const [name, row] of this.#rows) row.item.hidden = !name.toLowerCase().includes(sought);
    byId("no-match").hidden = [...this.#rows.values()].some((row) => !row.item.hidden);
  }
}
