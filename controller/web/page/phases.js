// A three-phase feeder's table of phases. Choosing a phase colours the diagram by that one alone.

import { byId, html, setChildren, setText } from "./dom.js";
import { MISSING, number, percent } from "./format.js";

export const PHASES = ["a", "b", "c"];

const unbalance = (pu) => `${number(100 * pu, 2)}%`;

export function phaseSummary(feeder, { worst, unbalance_pu: pu, unbalance_bus: bus }) {
  const limit = feeder.max_unbalance_pu ? `, limit ${unbalance(feeder.max_unbalance_pu)}` : "";
  const voltage = `${number(worst.voltage_pu, 3)} pu at bus ${worst.bus}`;
  return `Worst is phase ${worst.phase}: ${voltage}. Unbalance ${unbalance(pu)} at bus ${bus}${limit} (modelled)`;
}

export class PhaseTable {
  chosen = null; // the index of a phase; null for each bus's worst
  #rows;

  constructor(changed) {
    this.#rows = PHASES.map((phase, k) => {
      const title = "Colour the feeder by this phase";
      const button = html("button", { type: "button", title, "aria-label": `Phase ${phase}` }, phase);
      button.addEventListener("click", () => {
        this.chosen = this.chosen === k ? null : k;
        changed();
      });
      const cells = [0, 1, 2].map(() => html("td", {}));
      return { button, cells, element: html("tr", {}, html("th", { scope: "row" }, button), ...cells) };
    });
    byId("phases").tBodies[0].append(...this.#rows.map((row) => row.element));
  }

  adopt(site) {
    this.chosen = null;
    byId("phases").hidden = byId("shown-phase").hidden = site.feeder?.phases !== 3;
  }

  show(feeder, phases) {
    const rated = phases?.each[0].loading != null;
    byId("loading-head").hidden = !rated;
    setText(byId("shown-phase"), this.chosen == null ? "Each bus's worst phase" : `Phase ${PHASES[this.chosen]}`);
    this.#rows.forEach(({ button, cells, element }, k) => {
      const own = phases?.each[k];
      button.setAttribute("aria-pressed", this.chosen === k);
      element.classList.toggle("worst", phases?.worst.phase === PHASES[k]);
      ["lowest", "highest"].forEach((end, column) => {
        const pu = own?.[`${end}_pu`];
        const place = own && html("span", { class: "quiet" }, ` at ${own[`${end}_bus`]}`);
        setChildren(cells[column], [html("span", {}, own ? number(pu, 3) : MISSING, place)]);
        cells[column].classList.toggle("outside", isOutside(pu, feeder));
      });
      cells[2].hidden = !rated;
      cells[2].classList.toggle("outside", own?.loading > 1.001);
      setText(cells[2], percent(own?.loading));
    });
  }
}

// A plan holds a limit only to the solver's precision, and that is no violation.
export const isOutside = (pu, feeder) => pu != null && (pu < feeder.v_min_pu - 1e-4 || pu > feeder.v_max_pu + 1e-4);
