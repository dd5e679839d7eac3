// One microgrid with no feeder: the grid, renewables, battery, load, other assets and links around its busbar.

import { assetsKw } from "./assets.js";
import { NARROWEST, setChildren, svg } from "./dom.js";
import { IDLE_KW, percent, power, total } from "./format.js";

const RADIUS = 46;

export function drawBalance(frame, site, status) {
  const [microgrid, seen] = [site.microgrids[0], status.microgrids[0]];
  const [width, height] = [Math.max(frame.offsetWidth, NARROWEST), frame.offsetHeight];
  const [across, down] = [Math.min(width / 2 - RADIUS - 4, 190), Math.min(height / 2 - RADIUS - 4, 130)];
  const negated = (kw) => (kw == null ? null : -kw);
  const received = site.links.flatMap(({ from, to }, k) => {
    const kw = status.links[k].sent_kw;
    return to === seen.name ? [kw] : from === seen.name ? [negated(kw)] : [];
  });
  const linkedKw = received.includes(null) ? null : total(received);
  const drawnKw = assetsKw(site.kinds, seen.assets);
  const assetsAt = seen.island ? [-across, 0] : [across, -down];
  const parts = [
    drawnKw !== undefined && terminal("tone-0", "Other assets", ...assetsAt, negated(drawnKw)),
    received.length && terminal("linked", "DC links", across, down, linkedKw),
    !seen.island && terminal("grid", seen.grid_kw < 0 ? "Export" : "Import", -across, 0, seen.grid_kw),
    terminal("renewable", "Renewables", 0, -down, seen.renewable_kw),
    terminal("load", "Load", across, 0, negated(seen.load_kw == null ? null : seen.load_kw - (seen.shed_kw ?? 0))),
    microgrid.battery &&
      terminal("battery", `Battery ${percent(seen.soc)}`, 0, down, negated(seen.battery_kw)),
  ];
  const viewBox = `${-width / 2} ${-height / 2} ${width} ${height}`;
  const label = `Power flows of ${microgrid.name}. The list gives its readings.`;
  const hub = svg("circle", { class: "hub", r: 5 });
  setChildren(frame, [
    svg("svg", { width, height, viewBox, role: "img", "aria-label": label }, ...parts, hub),
  ]);
}

function terminal(kind, name, x, y, inwardKw) {
  const flow = inwardKw > IDLE_KW ? "forward" : inwardKw < -IDLE_KW ? "backward" : "none";
  const fraction = (1 - RADIUS / Math.hypot(x, y)) / 2;
  const turned = `translate(${x * fraction} ${y * fraction}) rotate(${(Math.atan2(-y, -x) * 180) / Math.PI})`;
  return svg(
    "g",
    { class: `link terminal ${kind}`, "data-flow": flow },
    svg("path", { class: "wire", d: `M${x} ${y}L0 0` }),
    svg("g", { transform: turned }, svg("path", { class: "arrow", d: "M-7 -7L7 0L-7 7z" })),
    svg("circle", { cx: x, cy: y, r: RADIUS }),
    svg("text", { x, y: y + 1, class: "amount" }, power(inwardKw == null ? null : Math.abs(inwardKw))),
    svg("text", { x, y: y + 18 }, name),
  );
}
