// The charts of past and planned slots, with one cursor for them all.

import { assetLines, withAssetColumns } from "./assets.js";
import { Chart } from "./chart.js";
import { byId, html, setText } from "./dom.js";
import { percent, power, price } from "./format.js";

export class Timeline {
  #site = null;
  #slots = null;
  #charts = [];
  #cursor = null; // a slot's start, or null for the present one

  constructor(choose) {
    const frame = byId("charts");
    byId("subject").addEventListener("change", (event) => choose(event.target.value));
    for (const leaving of ["mouseleave", "blur"]) frame.addEventListener(leaving, () => this.#point(null));
    frame.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!step || !this.#slots) return;
      event.preventDefault();
      this.#point(this.#slots.starts[this.#pointed + step] ?? this.#cursor);
    });
    new ResizeObserver(() => requestAnimationFrame(() => this.#draw())).observe(frame);
  }

  adopt(site) {
    this.#site = site;
    this.#slots = null;
    const names = site.microgrids.map(({ name }) => html("option", { value: name }, name));
    byId("subject").replaceChildren(html("option", { value: "" }, "Whole site"), ...names);
    byId("subject").hidden = names.length === 1;
    this.#charts = chartsOf(site).map((chart) => new Chart(chart, (time) => this.#point(time)));
    byId("charts").replaceChildren(...this.#charts.map((chart) => chart.figure));
  }

  mark(name) {
    byId("subject").value = name;
  }

  // Joins past and plan into one run of slots. The plan takes over at `present`.
  show({ past, planned }) {
    const lines = assetLines(this.#site);
    const parts = [past, planned].map((part) => withAssetColumns(part, lines));
    const column = (key) => parts.flatMap((part) => part[key] ?? part.slots.map(() => null));
    this.#slots = {
      starts: column("slots").map(Date.parse),
      length: this.#site.slot_minutes * 60_000,
      present: past.slots.length,
      column,
    };
    this.#draw();
  }

  #draw() {
    if (!this.#slots) return;
    for (const chart of this.#charts) chart.draw(this.#slots, this.#site.times);
    this.#point(this.#cursor);
  }

  get #pointed() {
    const { starts, present } = this.#slots;
    if (this.#cursor == null) return Math.min(present, starts.length - 1);
    return Math.max(
      starts.findLastIndex((start) => start <= this.#cursor),
      0,
    );
  }

  #point(time) {
    this.#cursor = time;
    if (!this.#slots) return;
    const { starts, present, column } = this.#slots;
    const slot = this.#pointed;
    for (const chart of this.#charts) chart.point(slot, time != null);
    if (!starts.length) return setText(byId("cursor-time"), "Nothing measured or planned yet");
    const basis = column("estimated")[slot] ? "estimates" : "the mean forecast";
    const kind = slot < present ? "Measured" : `Planned on ${basis}`;
    setText(byId("cursor-time"), `${kind} for ${this.#site.times.moment(starts[slot])}`);
  }
}

function chartsOf(site) {
  const perKwh = (value) => price(value, site);
  const hasGrid = site.microgrids.some((microgrid) => !microgrid.off_grid);
  const charts = [
    {
      title: "Price",
      lines: [
        hasGrid && { key: "import_price", name: "Import", tone: "price", spell: perKwh },
        { key: "local_price", name: "Local", tone: "local", spell: perKwh, optional: true },
      ].filter(Boolean),
    },
    {
      title: "Load and renewables",
      lines: [
        { key: "load_kw", name: "Load", tone: "load", spell: power, band: ["load_p10_kw", "load_p90_kw"] },
        {
          key: "renewable_kw",
          name: "Renewables",
          tone: "renewable",
          spell: power,
          band: ["renewable_p10_kw", "renewable_p90_kw"],
        },
      ],
    },
    {
      title: "Battery power",
      lines: [
        {
          key: "battery_kw",
          name: "Charge (+) or discharge (−)",
          tone: "battery",
          spell: power,
          filled: true,
        },
      ],
    },
    {
      title: "State of charge",
      fractions: true,
      lines: [
        { key: "soc", name: "At the slot's end", tone: "battery", spell: percent, filled: true, ramps: true },
      ],
    },
  ];
  const shown = site.microgrids.some((microgrid) => microgrid.battery) ? charts : charts.slice(0, 2);
  const lines = assetLines(site);
  return lines.length ? [...shown, { title: "Other assets", lines }] : shown;
}
