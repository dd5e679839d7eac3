// The shapes of the feeder's diagram. They are drawn once for each size, and coloured as readings arrive.

import { svg } from "./dom.js";
import { layOut, skeleton } from "./tree.js";

const SHELF = { height: 140, y: 78, radius: 19, room: 100, most: 6 };
const MANY_BUSES = 200; // past this, joints and dead ends that draw nothing are left out
const [MANY_NAMES, NAME_WIDTH] = [20, 44]; // more names than this would run into each other, until zoomed
const MANY_LINKS = 6; // past this they are faint and bare, but for the chosen microgrid's

const largest = (values) => values.reduce((most, value) => Math.max(most, value));

// With no feeder, each microgrid hangs straight on the grid connection.
function treeOf({ feeder, microgrids }) {
  const parents = feeder?.parents ?? [-1, ...microgrids.map(() => 0)];
  const index = new Map(feeder?.buses.map((name, k) => [name, k]));
  const homes = microgrids.map(({ bus }, n) => (feeder ? index.get(bus) : n + 1));
  const large = feeder && parents.length > MANY_BUSES;
  return { homes, ...skeleton(parents, large ? [...homes, ...feeder.loaded] : parents.keys()) };
}

export const heightFor = (site) => 38 * (largest(layOut(treeOf(site).parents).rows) + 1);

// A few microgrids stand on a shelf above the feeder, where their links are clear. Many stand at their buses.
export function drawDiagram(site, width, height) {
  const { feeder, microgrids } = site;
  const shelved = feeder && microgrids.length <= Math.min(SHELF.most, width / SHELF.room);
  const { parents, kept, standsFor, homes } = treeOf(site);
  const { columns, rows } = layOut(parents);
  const [above, down] = [shelved ? SHELF.height : 0, largest(rows)];
  const stepX = (feeder ? width - 56 : width / 2) / Math.max(largest(columns), 1);
  const stepY = Math.min((height - above - (shelved ? 16 : 44)) / (down + 1), 110);
  const top = (height + (above || 30) - stepY * down) / 2;
  const points = parents.map((_, k) => ({ x: 32 + columns[k] * stepX, y: top + rows[k] * stepY }));
  const buses = parents.map((parent, k) => ({
    index: kept[k],
    ...drawBus(points[parent] ?? points[k], points[k], Math.min(3.5, stepX / 4, stepY / 4)),
  }));

  const feet = homes.map((bus) => points[standsFor[bus]]);
  const radius = shelved ? SHELF.radius : Math.max(4.5, Math.min(16, stepY * 0.28, stepX * 0.7));
  const centres = shelved
    ? onShelf(feet, width)
    : atBuses(feet, radius, feeder ? Math.min(stepY / 2, 36) : 0);
  const roomy = radius >= 8 && (shelved || microgrids.length <= MANY_NAMES || stepX >= NAME_WIDTH);
  const nodes = new Map(
    microgrids.map(({ name }, n) => {
      const label = roomy && drawName(name, centres[n].x, width, shelved ? radius + 17 : -radius - 6);
      return [name, drawMicrogrid(feet[n], centres[n], radius, label)];
    }),
  );
  const links = site.links.map((link) =>
    drawLink(nodes.get(link.from), nodes.get(link.to), radius, shelved ? 0 : height / 2),
  );

  const summary = `${microgrids.length} microgrids and ${links.length} links. The list gives their readings.`;
  const picture = svg("svg", { width, height, role: "img", "aria-label": summary });
  picture.classList.toggle("crowded", links.length > MANY_LINKS);
  picture.style.setProperty("--wire", Math.max(1, Math.min(3.5, stepY / 4)));
  for (const bus of buses.toReversed()) picture.append(bus.group); // so that no branch covers its parent's dot
  picture.append(drawStation(points[0], feeder ? "Substation" : "Grid"));
  for (const part of [...links, ...nodes.values()]) picture.append(part.group);
  for (const link of links) picture.append(link.label);
  const pointer = drawPointer(standsFor.map((k) => points[k]), width);
  picture.append(pointer.group);
  return { picture, buses, nodes, links, pointAt: pointer.pointAt };
}

// A labelled ring round one bus, or round none.
function drawPointer(points, width) {
  const label = svg("text", { y: 24 });
  const group = svg("g", { class: "pointer", visibility: "hidden" }, svg("circle", { r: 10 }), label);
  function pointAt(bus, text) {
    const point = points[bus];
    group.setAttribute("visibility", point ? "visible" : "hidden");
    if (!point) return;
    group.setAttribute("transform", `translate(${point.x} ${point.y})`);
    label.setAttribute("x", Math.min(0, width - 28 - point.x));
    label.textContent = text;
  }
  return { group, pointAt };
}

function onShelf(feet, width) {
  const order = feet.map((_, n) => n).sort((a, b) => feet[a].x - feet[b].x);
  const step = Math.min(width / feet.length, 190);
  const middle = feet.reduce((sum, foot) => sum + foot.x, 0) / feet.length;
  const left = Math.max(0, Math.min(middle - (step * feet.length) / 2, width - step * feet.length));
  return feet.map((_, n) => ({ x: left + (order.indexOf(n) + 0.5) * step, y: SHELF.y }));
}

function atBuses(feet, radius, lift) {
  const sharing = new Map();
  return feet.map((foot) => {
    const before = sharing.get(foot) ?? 0;
    sharing.set(foot, before + 1);
    return { x: foot.x + before * 2.6 * radius, y: foot.y - lift };
  });
}

function drawStation({ x, y }, name) {
  const coils = [-20, -11].map((cx) => svg("circle", { cx, r: 8 }));
  return svg("g", { class: "station", transform: `translate(${x} ${y})` }, svg("title", {}, name), ...coils);
}

function drawBus(from, to, radius) {
  const tip = svg("title", {});
  const bend = Math.min(8, Math.abs(to.y - from.y), to.x - from.x);
  const stem = `M${from.x} ${from.y}V${to.y - bend * Math.sign(to.y - from.y)}`;
  const path = svg("path", { d: `${stem}Q${from.x} ${to.y} ${from.x + bend} ${to.y}H${to.x}` });
  return {
    tip,
    group: svg("g", { class: "bus" }, tip, path, svg("circle", { cx: to.x, cy: to.y, r: radius })),
  };
}

function drawName(name, x, width, y) {
  const shown = name.length > 16 ? `${name.slice(0, 15)}…` : name;
  const half = 4 * shown.length;
  return svg("text", { x: Math.max(half - x, Math.min(0, width - half - x)), y }, shown);
}

function drawMicrogrid(foot, centre, radius, label) {
  const tip = svg("title", {});
  const [x, y] = [foot.x - centre.x, foot.y - centre.y];
  const ring = { r: radius * 0.72, "stroke-width": radius * 0.34 };
  const charge = svg("circle", { ...ring, class: "charge", pathLength: 1, transform: "rotate(-90)" });
  const group = svg(
    "g",
    { class: "microgrid", transform: `translate(${centre.x} ${centre.y})` },
    tip,
    svg("path", { d: `M0 0V${y * 0.3}C0 ${y * 0.7} ${x} ${y * 0.4} ${x} ${y}` }),
    svg("circle", { class: "foot", cx: x, cy: y, r: radius / 4 }),
    svg("circle", { class: "halo", r: radius * 1.1 }),
    svg("circle", { ...ring, class: "track" }),
    charge,
    label,
  );
  return { ...centre, group, charge, tip };
}

function drawLink(from, to, radius, horizon) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const length = Math.hypot(dx, dy);
  // Longer links bow further, so that they clear the shorter ones, and toward `horizon`, so that they stay in view.
  const side = Math.sign(dx) * (from.y + to.y < 2 * horizon ? -1 : 1) || Math.sign(dy);
  const bow = (side * Math.min(0.1 * length + 0.0006 * length ** 2, 108)) / length;
  const control = { x: (from.x + to.x) / 2 + dy * bow, y: (from.y + to.y) / 2 - dx * bow };
  const middle = { x: (from.x + 2 * control.x + to.x) / 4, y: (from.y + 2 * control.y + to.y) / 4 };
  const size = Math.min(radius * 0.5, 5.5);
  const arrow = svg("path", { class: "arrow", d: `M${-size} ${-size}L${size} 0L${-size} ${size}z` });
  const tip = svg("title", {});
  const group = svg(
    "g",
    { class: "link" },
    tip,
    svg("path", { class: "wire", d: `M${from.x} ${from.y}Q${control.x} ${control.y} ${to.x} ${to.y}` }),
    svg(
      "g",
      { transform: `translate(${middle.x} ${middle.y}) rotate(${(Math.atan2(dy, dx) * 180) / Math.PI})` },
      arrow,
    ),
  );
  const place = dx
    ? { x: middle.x, y: middle.y + (length < 200 ? 20 : -10) }
    : { x: middle.x + 34, y: middle.y + 4 };
  const visibility = length > 50 ? "visible" : "hidden";
  return { group, tip, label: svg("text", { class: "flow", ...place, visibility }) };
}
