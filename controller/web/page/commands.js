// Pause, resume, override and set. Each asks first; the token lives in this page's memory and nowhere else.

import { Refused, call } from "./api.js";
import { byId, html, setText } from "./dom.js";
import { SettingFields } from "./settings.js";

const WORDS = {
  pause: [
    "Pause control",
    "Batteries and links are held idle until you resume, even across a restart.",
    "Pause",
  ],
  resume: ["Resume control", "Any pause and every override ends, and the plan takes over again.", "Resume"],
  override: [
    "Override a battery",
    "The power is checked like any setpoint. Afterwards the plan takes over.",
    "Override",
  ],
  set: ["Set", "The plan follows at once. Times are the site's own, and an empty field takes its default.", "Set"],
};
const OFF =
  "Controls are off, because the daemon has no token. Start it with COOPGRID_TOKEN or COOPGRID_TOKEN_FILE set.";

export class Commands {
  #token = takeTokenFromAddress();
  #fields = byId("command-form").elements;
  #batteries = new Map();
  #enabled = false;
  #route = "";
  #site = null;
  #status = null;
  #setting = null;

  constructor(done) {
    this.done = done;
    for (const route of ["pause", "resume", "override"])
      byId(`open-${route}`).addEventListener("click", () => this.#open(route));
    byId("command-cancel").addEventListener("click", () => byId("command").close());
    byId("override-fields").addEventListener("change", () => this.#boundPower());
    byId("command-form").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#send();
    });
  }

  adopt(site) {
    this.#site = site;
    const stores = site.microgrids.filter((microgrid) => microgrid.battery && !microgrid.off_grid);
    this.#batteries = new Map(stores.map((microgrid) => [microgrid.name, microgrid.battery]));
    this.#fields.microgrid.replaceChildren(
      ...stores.map(({ name }) => html("option", { value: name }, name)),
    );
    byId("open-override").hidden = !stores.length;
    if (stores.length) this.#boundPower();
  }

  show(status) {
    this.#status = status;
    this.#enabled = status.controls;
    byId("open-pause").disabled = byId("open-override").disabled = status.role === "standby";
    byId("open-pause").hidden = status.paused;
    byId("open-resume").hidden = !status.paused && !status.microgrids.some((seen) => seen.override);
    setText(byId("open-resume"), status.paused ? "Resume" : "End overrides");
  }

  edit(microgrid, asset) {
    const { assets } = this.#status.microgrids.find(({ name }) => name === microgrid);
    this.#setting = new SettingFields(this.#site, microgrid, asset, assets[asset]);
    byId("set-fields").replaceChildren(...this.#setting.labels);
    this.#open("set");
    setText(byId("command-title"), `Set ${asset}`);
  }

  #boundPower() {
    const { microgrid, direction, power } = this.#fields;
    const battery = this.#batteries.get(microgrid.value);
    power.disabled = direction.value === "0";
    power.max = direction.value === "1" ? battery.max_charge_kw : battery.max_discharge_kw;
    setText(byId("power-label"), power.disabled ? "Power" : `Power, up to ${power.max} kW`);
  }

  #open(route) {
    this.#route = route;
    const [title, effect, verb] = WORDS[route];
    setText(byId("command-title"), title);
    const hasOthers = Object.values(this.#site?.kinds ?? {}).some((kind) => !kind.balancing);
    const others = route === "pause" && hasOthers ? " Other assets take their safe defaults." : "";
    setText(byId("command-effect"), this.#enabled ? effect + others : OFF);
    setText(byId("command-send"), verb);
    setText(byId("command-error"), "");
    byId("command-send").hidden = !this.#enabled;
    for (const own of ["override", "set"])
      byId(`${own}-fields`).hidden = byId(`${own}-fields`).disabled = route !== own || !this.#enabled;
    this.#askForToken();
    byId("command").showModal();
  }

  #askForToken() {
    this.#fields.token.value = "";
    byId("token-field").hidden = this.#fields.token.disabled = Boolean(this.#token) || !this.#enabled;
  }

  async #send() {
    const { microgrid, direction, power, minutes, token } = this.#fields;
    const override = {
      microgrid: microgrid.value,
      battery_kw: Number(direction.value) * Number(power.value),
      minutes: Number(minutes.value),
    };
    const order = this.#route === "set" ? this.#setting.order : this.#route === "override" ? override : {};
    if (!order) return byId("command").close();
    this.#token ||= token.value.trim();
    byId("command-send").disabled = true;
    try {
      if (!/^[!-~]+$/.test(this.#token)) throw new Refused(401, "a token is ASCII text with no space");
      const headers = { Authorization: `Bearer ${this.#token}`, "Content-Type": "application/json" };
      await call(this.#route, { method: "POST", headers, body: JSON.stringify(order) });
      byId("command").close();
      this.done();
    } catch (error) {
      if (error.status === 401) this.#token = "";
      const unknown = "The daemon did not answer, so it may or may not have obeyed.";
      setText(byId("command-error"), error instanceof Refused ? `Refused: ${error.message}` : unknown);
    }
    byId("command-send").disabled = false;
    this.#askForToken();
  }
}

// The demo prints an address that ends in #token=…, a part that browsers never send.
function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) history.replaceState(null, "", location.pathname);
  return token ?? "";
}
