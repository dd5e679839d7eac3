// The feeder coloured by voltage, with the microgrids on it and the flows on their links.

import { listed } from "./assets.js";
import { drawBalance } from "./balance.js";
import { drawDiagram, heightFor } from "./diagram.js";
import { NARROWEST, byId, setText } from "./dom.js";
import { activity } from "./fleet.js";
import { IDLE_KW, batteryAction, number, percent, power } from "./format.js";
import { PhaseTable, isOutside, phaseSummary } from "./phases.js";

const MAX_ZOOM = 16;
const SHADES = 10; // on each side of the band's middle

export class Network {
  #site = null;
  #status = null;
  #chosen = "";
  #zoom = 1;
  #parts = null;
  #phases = new PhaseTable(() => this.#status && this.show(this.#status));

  constructor(choose) {
    this.choose = choose;
    byId("zoom-in").addEventListener("click", () => this.#zoomBy(2));
    byId("zoom-out").addEventListener("click", () => this.#zoomBy(1 / 2));
    new ResizeObserver(() => this.#draw()).observe(byId("drawing"), { box: "border-box" });
  }

  adopt(site) {
    this.#site = site;
    this.#status = null;
    this.#zoom = 1;
    this.#phases.adopt(site);
    setText(byId("network-title"), site.feeder ? "Feeder" : "Power flows");
    byId("voltage-scale").hidden = !site.feeder;
    byId("link-key").hidden = !site.links.length;
    byId("zoom").hidden = this.#alone;
    byId("drawing").style.setProperty("--wanted", `${heightFor(site)}px`);
    const equipped = this.#alone && listed(site.kinds, site.microgrids[0].assets).length > 0;
    document.body.classList.toggle("alone", this.#alone && !equipped);
    document.body.classList.toggle("equipped", equipped);
    if (site.feeder) {
      setText(byId("voltage-low"), `${number(site.feeder.v_min_pu, 2)} pu`);
      setText(byId("voltage-high"), `${number(site.feeder.v_max_pu, 2)} pu`);
    }
    this.#draw();
  }

  get #alone() {
    return !this.#site.feeder && this.#site.microgrids.length === 1;
  }

  mark(name) {
    this.#chosen = name;
    for (const [key, node] of this.#parts?.nodes ?? []) node.group.classList.toggle("chosen", key === name);
    this.#parts?.links.forEach(({ group, label }, k) => {
      const { from, to } = this.#site.links[k];
      for (const part of [group, label]) part.classList.toggle("chosen", from === name || to === name);
    });
  }

  #zoomBy(factor) {
    const frame = byId("drawing");
    const [x, y] = [frame.scrollLeft + frame.clientWidth / 2, frame.scrollTop + frame.clientHeight / 2];
    this.#zoom *= factor;
    this.#draw();
    frame.scrollTo(x * factor - frame.clientWidth / 2, y * factor - frame.clientHeight / 2);
  }

  #draw() {
    if (!this.#site) return;
    const frame = byId("drawing");
    const width = Math.max(frame.offsetWidth, NARROWEST);
    byId("zoom-out").disabled = this.#zoom === 1;
    byId("zoom-in").disabled = this.#zoom === MAX_ZOOM;
    frame.classList.toggle("zoomed", this.#zoom > 1);
    this.#parts = null;
    if (!this.#alone) {
      this.#parts = drawDiagram(this.#site, width * this.#zoom, frame.offsetHeight * this.#zoom);
      for (const [name, node] of this.#parts.nodes) {
        node.group.addEventListener("click", () => this.choose(name === this.#chosen ? "" : name));
      }
      const [drawn, all] = [this.#parts.buses.length, this.#site.feeder?.buses.length];
      setText(byId("drawn-buses"), drawn < all ? `Loads and forks: ${drawn} of ${all} buses` : "");
      frame.replaceChildren(this.#parts.picture);
      this.mark(this.#chosen);
    }
    if (this.#status) this.show(this.#status);
  }

  show(status) {
    this.#status = status;
    if (this.#alone) return drawBalance(byId("drawing"), this.#site, status);
    if (this.#site.feeder) this.#showVoltages(status);
    for (const seen of status.microgrids) {
      const node = this.#parts.nodes.get(seen.name);
      node.group.dataset.activity = activity(seen);
      node.charge.setAttribute("stroke-dasharray", `${seen.soc ?? 0} 1`);
      setText(node.tip, `${seen.name}: ${batteryAction(seen.battery_kw)}, ${percent(seen.soc)}`);
    }
    status.links.forEach((link, k) => showFlow(this.#parts.links[k], this.#site.links[k], link.sent_kw));
  }

  #showVoltages({ voltages_pu: nearest, phases }) {
    const { feeder } = this.#site;
    const voltages = phases?.each[this.#phases.chosen]?.voltages_pu ?? nearest;
    if (feeder.phases === 3) this.#phases.show(feeder, phases);
    this.#parts.buses.forEach((bus) => {
      const k = bus.index;
      const pu = voltages?.[k];
      const shade = voltageShade(pu, feeder);
      if (bus.shade !== shade) bus.group.style.color = bus.shade = shade;
      bus.group.classList.toggle("outside", isOutside(pu, feeder));
      const each = phases?.each.map((own) => `${own.phase} ${number(own.voltages_pu[k], 3)}`).join(", ");
      setText(bus.tip, `Bus ${feeder.buses[k]}: ${each ?? number(pu, 3)} pu`);
    });
    this.#parts.pointAt(phases && feeder.buses.indexOf(phases.worst.bus), `Phase ${phases?.worst.phase}`);
    if (phases) return setText(byId("voltage-range"), phaseSummary(feeder, phases));
    if (!voltages) return setText(byId("voltage-range"), "No voltages yet");
    const [low, high] = [Math.min, Math.max].map((pick) => voltages.reduce((a, b) => pick(a, b)));
    const lowest = `Lowest ${number(low, 3)} pu at bus ${feeder.buses[voltages.indexOf(low)]}`;
    setText(byId("voltage-range"), `${lowest}, highest ${number(high, 3)} pu (modelled)`);
  }
}

function voltageShade(pu, feeder) {
  if (pu == null) return "var(--line-strong)";
  const [low, high] = [feeder.v_min_pu, feeder.v_max_pu];
  const offset = (2 * pu - low - high) / (high - low);
  const share = (100 / SHADES) * Math.round(SHADES * Math.min(Math.abs(offset), 1));
  return `color-mix(in oklch, var(${offset < 0 ? "--volt-low" : "--volt-high"}) ${share}%, var(--volt-fine))`;
}

function showFlow({ group, label, tip }, link, kw) {
  group.dataset.flow = kw > IDLE_KW ? "forward" : kw < -IDLE_KW ? "backward" : "none";
  const [from, to] = kw < 0 ? [link.to, link.from] : [link.from, link.to];
  const amount = power(kw == null ? null : Math.abs(kw));
  setText(label, group.dataset.flow === "none" ? "" : amount);
  setText(tip, `${from} to ${to}: ${amount}`);
}
