// One chart over slots: measured values solid, planned ones dashed, and a gap where a value is missing.

import { NARROWEST, html, setText, svg } from "./dom.js";
import { number, percent } from "./format.js";

const MARGIN = { left: 46, right: 6, top: 8, bottom: 22 };
const QUARTER_HOUR = 900_000;

export class Chart {
  #plot = html("div", { class: "plot" });
  #cursor = svg("rect", { class: "cursor", y: MARGIN.top });
  #slots = null;
  #x = null;

  constructor({ title, lines, fractions }, pointAt) {
    this.title = title;
    this.fractions = fractions;
    this.lines = lines.map((line) => {
      const value = html("b", {});
      return { ...line, value, legend: html("span", { class: `key ${line.tone}` }, `${line.name} `, value) };
    });
    const caption = html("figcaption", {}, html("h3", {}, title), ...this.lines.map((line) => line.legend));
    this.figure = html("figure", {}, caption, this.#plot);
    for (const kind of ["pointermove", "pointerdown"]) {
      this.#plot.addEventListener(kind, (event) => {
        if (this.#x) pointAt(this.#x.inverse(event.clientX - this.#plot.getBoundingClientRect().left));
      });
    }
  }

  draw(slots, times) {
    this.#slots = slots;
    this.#x = null;
    const { starts, length, present, column } = slots;
    for (const line of this.lines)
      line.legend.hidden = line.optional && column(line.key).every((v) => v == null);
    this.figure.hidden = this.lines.every((line) => line.legend.hidden);
    if (!starts.length || this.figure.hidden) return this.#plot.replaceChildren();
    const [width, height] = [Math.max(this.#plot.clientWidth, NARROWEST), this.#plot.clientHeight];
    this.#cursor.setAttribute("height", height - MARGIN.top - MARGIN.bottom);
    const [first, last] = [starts[0], starts.at(-1) + length];
    const x = (this.#x = scale(first, last, MARGIN.left, width - MARGIN.right));
    const values = this.lines.flatMap((line) => [line.key, ...(line.band ?? [])].flatMap(column));
    const ticks = this.fractions
      ? { levels: [0, 0.5, 1] }
      : roundLevels(values.filter((value) => value != null));
    const y = scale(ticks.levels[0], ticks.levels.at(-1), height - MARGIN.bottom, MARGIN.top);
    const now = x(starts[present] ?? last);
    const ahead = {
      class: "ahead",
      x: now,
      y: MARGIN.top,
      width: x(last) - now,
      height: y(ticks.levels[0]) - MARGIN.top,
    };
    const picture = svg(
      "svg",
      { width, height, role: "img", "aria-label": `${this.title}, past and planned` },
      svg("rect", ahead),
      ...ticks.levels.flatMap((level) => [
        svg("path", { class: level ? "rule" : "rule zero", d: `M${x(first)} ${y(level)}H${x(last)}` }),
        svg(
          "text",
          { class: "level", x: MARGIN.left - 7, y: y(level) + 4 },
          this.fractions ? percent(level) : number(level, ticks.digits),
        ),
      ]),
      ...hourMarks(first, last, width / 64, times)
        .filter(([time]) => x(time) < width - 18)
        .map(([time, text]) => svg("text", { class: "hour", x: x(time), y: height - 5 }, text)),
      this.#cursor,
      ...this.lines.map((line) => drawLine(line, slots, x, y)),
      svg("path", { class: "present", d: `M${now} ${MARGIN.top - 4}V${height - MARGIN.bottom + 4}` }),
    );
    this.#plot.replaceChildren(picture);
  }

  point(slot, visible) {
    const { starts, length, column } = this.#slots;
    for (const line of this.lines) setText(line.value, line.spell(column(line.key)[slot]));
    if (!this.#x) return;
    this.#cursor.setAttribute("x", this.#x(starts[slot]));
    this.#cursor.setAttribute("width", visible ? this.#x(starts[slot] + length) - this.#x(starts[slot]) : 0);
  }
}

function scale(low, high, from, to) {
  const position = (value) => Math.round(10 * (from + ((value - low) / (high - low)) * (to - from))) / 10;
  position.inverse = (pixel) => low + ((pixel - from) / (to - from)) * (high - low);
  return position;
}

// Three to five round levels that span the values and zero.
function roundLevels(values) {
  const low = Math.min(0, ...values);
  const high = Math.max(0, ...values);
  if (high - low < 1e-3) return { levels: [-1, 0, 1], digits: 0 };
  const rough = (high - low) / 3.5;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const levels = [];
  for (let k = Math.floor(low / step + 0.01); k <= Math.ceil(high / step - 0.01); k++) levels.push(k * step);
  return { levels, digits: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) };
}

// Round hours of the site's own time, at most `maxCount` of them. Midnight carries its day.
function hourMarks(first, last, maxCount, times) {
  const every =
    [1, 2, 3, 6, 12, 24].find((hours) => (last - first) / (hours * 4 * QUARTER_HOUR) <= maxCount) ?? 24;
  const marks = [];
  for (let time = Math.ceil(first / QUARTER_HOUR) * QUARTER_HOUR; time <= last; time += QUARTER_HOUR) {
    const clock = times.clock(time);
    const [hour, minute] = clock.split(":").map(Number);
    if (!minute && hour % every === 0) marks.push([time, hour ? clock : times.weekday(time)]);
  }
  return marks;
}

function drawLine(line, slots, x, y) {
  const { starts, length, present, column } = slots;
  // The corners of each unbroken run of values from slot `from` up to slot `to`.
  const runs = (values, from, to) => {
    const found = [];
    for (let k = from; k < to; k++) {
      if (values[k] == null) continue;
      const joined = values[k - 1] != null && starts[k] - starts[k - 1] === length;
      if (!joined || k === from) found.push([]);
      const opening = line.ramps && joined ? values[k - 1] : values[k];
      found.at(-1).push([x(starts[k]), y(opening)], [x(starts[k] + length), y(values[k])]);
    }
    return found;
  };
  const path = (kind, outlines) =>
    svg("path", { class: kind, d: outlines.map((run) => `M${run.join("L")}`).join("") });
  const grounded = (run) => [[run[0][0], y(0)], ...run, [run.at(-1)[0], y(0)]];
  const past = runs(column(line.key), 0, present);
  const planned = runs(column(line.key), present, starts.length);
  const [lows, highs] = (line.band ?? []).map((key) => runs(column(key), present, starts.length));
  return svg(
    "g",
    { class: line.tone, "data-line": line.key },
    lows &&
      path(
        "band",
        lows.map((run, k) => [...run, ...highs[k].reverse()]),
      ),
    line.filled && path("area", [...past, ...planned].map(grounded)),
    path("past", past),
    path("planned", planned),
  );
}
