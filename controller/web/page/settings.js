// The fields for an asset's settable channels. Only what the reader changes is sent.

import { html } from "./dom.js";

export class SettingFields {
  #fields;

  constructor(site, microgrid, name, { kind, reading }) {
    this.names = { microgrid, asset: name };
    const channels = site.kinds[kind].channels.filter((channel) => channel.settable);
    this.#fields = channels.map((channel) => field(site, channel, reading[channel.name]));
    this.labels = this.#fields.map(({ label }) => label);
  }

  // Null if nothing has changed.
  get order() {
    const changed = this.#fields.filter(({ read, first }) => read() !== first);
    if (!changed.length) return null;
    return { ...Object.fromEntries(changed.map(({ name, read }) => [name, read()])), ...this.names };
  }
}

function field(site, { name, label, unit, lowest, highest }, value) {
  const input = html("input", { autocomplete: "off" });
  let [text, read] = [label, () => input.checked];
  if (unit === "switch") {
    Object.assign(input, { type: "checkbox", checked: value > 0 });
  } else if (unit === "time") {
    text = `${label}, such as 07:00`;
    input.value = value == null ? "" : site.times.typed(1000 * value);
    read = () => input.value.trim() || null;
  } else {
    const factor = unit ? 1 : 100;
    text = `${label}, in ${unit || "%"}`;
    Object.assign(input, { type: "number", step: "any", inputMode: "decimal" });
    if (lowest != null) input.min = factor * lowest;
    if (highest != null) input.max = factor * highest;
    input.value = value == null ? "" : Number((factor * value).toFixed(3));
    read = () => (input.value === "" ? null : Number(input.value) / factor);
  }
  const parts = unit === "switch" ? [input, text] : [text, input];
  return { name, read, first: read(), label: html("label", { class: unit === "switch" ? "switch" : "" }, ...parts) };
}
