// The feeder coloured by voltage, with the microgrids on it and the flows on their links.

import { drawBalance } from "./balance.js";
import { byId, setText, svg } from "./dom.js";
import { activity } from "./fleet.js";
import { IDLE_KW, batteryAction, number, percent, power } from "./format.js";
import { layOut } from "./tree.js";

const MOST_ZOOM = 16;
const SHADES = 10; // on each side of 1 pu

const largest = (values) => values.reduce((most, value) => Math.max(most, value), -Infinity);

export class Network {
  #site = null;
  #status = null;
  #chosen = "";
  #zoom = 1;
  #parts = null;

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
    setText(byId("network-title"), site.feeder ? "Feeder" : "Power flows");
    byId("voltage-scale").hidden = !site.feeder;
    byId("link-key").hidden = !site.links.length;
    byId("zoom").hidden = this.#alone;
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
    byId("zoom-out").disabled = this.#zoom === 1;
    byId("zoom-in").disabled = this.#zoom === MOST_ZOOM;
    frame.classList.toggle("zoomed", this.#zoom > 1);
    this.#parts = null;
    if (!this.#alone) {
      this.#parts = drawTree(this.#site, frame.offsetWidth * this.#zoom, frame.offsetHeight * this.#zoom);
      for (const [name, node] of this.#parts.nodes) {
        node.group.addEventListener("click", () => this.choose(name === this.#chosen ? "" : name));
      }
      frame.replaceChildren(this.#parts.picture);
      this.mark(this.#chosen);
    }
    if (this.#status) this.show(this.#status);
  }

  show(status) {
    this.#status = status;
    if (this.#alone) return drawBalance(byId("drawing"), this.#site.microgrids[0], status.microgrids[0]);
    if (this.#site.feeder) this.#showVoltages(status.voltages_pu);
    for (const seen of status.microgrids) {
      const node = this.#parts.nodes.get(seen.name);
      node.group.dataset.activity = activity(seen);
      node.charge.setAttribute("stroke-dasharray", `${seen.soc ?? 0} 1`);
      setText(node.tip, `${seen.name}: ${batteryAction(seen.battery_kw)}, ${percent(seen.soc)}`);
    }
    status.links.forEach((link, k) => showFlow(this.#parts.links[k], this.#site.links[k], link.sent_kw));
  }

  #showVoltages(voltages) {
    const { feeder } = this.#site;
    this.#parts.buses.forEach((bus, k) => {
      const pu = voltages?.[k];
      const shade = voltageShade(pu, feeder);
      if (bus.shade !== shade) bus.group.style.color = bus.shade = shade;
      bus.group.classList.toggle("outside", pu < feeder.v_min_pu || pu > feeder.v_max_pu);
      setText(bus.tip, `Bus ${feeder.buses[k]}: ${number(pu, 3)} pu`);
    });
    if (!voltages) return setText(byId("voltage-range"), "No voltages yet");
    const [low, high] = [-largest(voltages.map((pu) => -pu)), largest(voltages)];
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

function drawTree(site, width, height) {
  // With no feeder, each microgrid hangs straight on the grid connection.
  const parents = site.feeder?.parents ?? [-1, ...site.microgrids.map(() => 0)];
  const index = new Map(site.feeder?.buses.map((name, k) => [name, k]));
  const { columns, rows } = layOut(parents);
  const [across, down] = [largest(columns), largest(rows)];
  const stepX = (width - (site.feeder ? 64 : width / 2)) / Math.max(across, 1);
  const stepY = Math.min((height - 24) / (down + 1.4), 96);
  const top = (height - stepY * (down - 0.4)) / 2;
  const points = parents.map((_, k) => ({ x: 32 + columns[k] * stepX, y: top + rows[k] * stepY }));
  const radius = Math.max(3.5, Math.min(14, stepY * 0.3, stepX * 0.9));
  const roomy = radius >= 7;

  const dot = Math.min(3.5, stepX / 4, stepY / 4);
  const buses = parents.map((parent, k) => drawBus(points[parent] ?? points[k], points[k], dot));
  const sharing = new Map();
  const nodes = new Map(
    site.microgrids.map((microgrid, n) => {
      const bus = site.feeder ? index.get(microgrid.bus) : n + 1;
      const before = sharing.get(bus) ?? 0;
      sharing.set(bus, before + 1);
      const lift = site.feeder ? Math.min(stepY / 2, 40) : 0;
      const centre = { x: points[bus].x + before * 2.6 * radius, y: points[bus].y - lift };
      return [microgrid.name, drawMicrogrid(microgrid.name, points[bus], centre, radius, roomy && width)];
    }),
  );
  const links = site.links.map((link) => drawLink(nodes.get(link.from), nodes.get(link.to), radius, roomy));
  const station = svg(
    "g",
    { class: "station", transform: `translate(${points[0].x} ${points[0].y})` },
    svg("title", {}, site.feeder ? "Substation" : "Grid"),
    svg("circle", { cx: -17, r: 8 }),
    svg("circle", { cx: -8, r: 8 }),
  );
  const label = `${site.microgrids.length} microgrids and ${site.links.length} links. The list gives their readings.`;
  const picture = svg("svg", { width, height, role: "img", "aria-label": label });
  picture.style.setProperty("--wire", Math.max(1.2, Math.min(3.5, stepY / 4)));
  for (const part of [...buses, { group: station }, ...links, ...nodes.values()]) picture.append(part.group);
  for (const link of links) picture.append(link.label);
  return { picture, buses, nodes, links };
}

function drawBus(from, to, radius) {
  const tip = svg("title", {});
  const bend = Math.min(8, Math.abs(to.y - from.y), to.x - from.x);
  const d = `M${from.x} ${from.y}V${to.y - bend * Math.sign(to.y - from.y)}Q${from.x} ${to.y} ${from.x + bend} ${to.y}H${to.x}`;
  const circle = svg("circle", { cx: to.x, cy: to.y, r: radius });
  return { tip, group: svg("g", { class: "bus" }, tip, svg("path", { d }), circle) };
}

// `within` is the width that the name must stay inside, or false where there is no room for names.
function drawMicrogrid(name, bus, centre, radius, within) {
  const tip = svg("title", {});
  const ring = { r: radius * 0.72, "stroke-width": radius * 0.34 };
  const charge = svg("circle", { ...ring, class: "charge", pathLength: 1, transform: "rotate(-90)" });
  const anchor = centre.x > within - 4 * name.length ? "end" : centre.x < 4 * name.length ? "start" : "middle";
  const group = svg(
    "g",
    { class: "microgrid", transform: `translate(${centre.x} ${centre.y})` },
    tip,
    svg("path", { d: `M0 0L${bus.x - centre.x} ${bus.y - centre.y}` }),
    svg("circle", { class: "halo", r: radius * 1.1 }),
    svg("circle", { ...ring, class: "track" }),
    charge,
    within && svg("text", { y: -radius - 6, "text-anchor": anchor }, name),
  );
  return { ...centre, group, charge, tip };
}

function drawLink(from, to, radius, labelled) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const length = Math.hypot(dx, dy);
  const bow = ((dx >= 0 ? 1 : -1) * Math.min(0.45 * length, 110)) / length; // upward, off the feeder
  const control = { x: (from.x + to.x) / 2 + dy * bow, y: (from.y + to.y) / 2 - dx * bow };
  const middle = { x: (from.x + 2 * control.x + to.x) / 4, y: (from.y + 2 * control.y + to.y) / 4 };
  const size = radius * 0.45;
  const turned = `translate(${middle.x} ${middle.y}) rotate(${(Math.atan2(dy, dx) * 180) / Math.PI})`;
  const tip = svg("title", {});
  const group = svg(
    "g",
    { class: "link" },
    tip,
    svg("path", { class: "wire", d: `M${from.x} ${from.y}Q${control.x} ${control.y} ${to.x} ${to.y}` }),
    svg("g", { transform: turned }, svg("path", { class: "arrow", d: `M${-size} ${-size}L${size} 0L${-size} ${size}z` })),
  );
  const visibility = labelled && length > 50 ? "visible" : "hidden";
  return { group, tip, label: svg("text", { class: "flow", x: middle.x, y: middle.y - 10, visibility }) };
}
