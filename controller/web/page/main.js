// Asks the daemon every second, and hands each answer to the parts of the page.

import { Refused, call } from "./api.js";
import { Commands } from "./commands.js";
import { byId, html, setChildren, setText } from "./dom.js";
import { Fleet } from "./fleet.js";
import { calendar, duration } from "./format.js";
import { showGlance } from "./glance.js";
import { Network } from "./network.js";
import { showProtections } from "./protections.js";
import { Timeline } from "./timeline.js";

const EVERY_MS = 1000;
const EVENTS_EVERY_MS = 3000;

const commands = new Commands(refreshSoon);
const fleet = new Fleet(choose, (microgrid, asset) => commands.edit(microgrid, asset));
const network = new Network(choose);
const timeline = new Timeline(choose);

let site = null;
let chosen = ""; // the microgrid in the charts; empty for the whole site
let charted = null;
let listedAt = 0;
let heardAt = null;
let wake = () => {};

function refreshSoon() {
  wake();
}

function choose(name) {
  chosen = name;
  for (const part of [fleet, network, timeline]) part.mark(name);
  refreshSoon();
}

async function refresh() {
  const status = await call("status");
  if (status.site_revision !== site?.revision) adopt(await call("site"));
  if (status.site_revision !== site.revision) return; // reloaded between the two answers
  showProtections(status);
  showGlance(site, status);
  for (const part of [commands, fleet, network]) part.show(status);
  const subject = chosen;
  const plan = { ...status.decision, time: null, tolerated: null }; // these change with each reading
  const wanted = JSON.stringify([subject, status.slot, plan, site.revision]);
  if (wanted !== charted || Date.now() - listedAt > EVENTS_EVERY_MS) {
    showEvents((await call("events")).events);
    listedAt = Date.now();
  }
  if (wanted !== charted) {
    timeline.show(await call(subject ? `series?microgrid=${encodeURIComponent(subject)}` : "series"));
    charted = wanted;
  }
}

function adopt(described) {
  site = { ...described, times: calendar(described.timezone) };
  document.querySelector("main").hidden = false;
  setText(byId("site-name"), site.name);
  for (const part of [commands, fleet, network, timeline]) part.adopt(site);
  const names = site.microgrids.map((microgrid) => microgrid.name);
  choose(names.length === 1 ? names[0] : names.includes(chosen) ? chosen : "");
}

function showEvents(events) {
  const rows = events.map((event) =>
    html(
      "li",
      { class: event.level },
      html("time", { datetime: event.time }, site.times.moment(event.time)),
      html("span", { class: "level" }, event.level),
      html("span", { class: "text" }, event.microgrid && html("b", {}, `${event.microgrid} `), event.text),
    ),
  );
  setChildren(
    byId("events"),
    rows.length ? rows : [html("li", { class: "quiet" }, "Nothing has happened yet.")],
  );
}

function showContact(error) {
  document.body.classList.toggle("lost", Boolean(error));
  byId("lost").hidden = !error;
  if (!error) return;
  const cause =
    error instanceof Refused ? `The daemon refuses: ${error.message}.` : "No answer from the daemon.";
  const old = heardAt ? "What you see below is out of date. " : "";
  setText(byId("lost"), `${cause} ${old}Trying again…`);
  if (heardAt) setText(byId("clock"), `Last heard ${duration((Date.now() - heardAt) / 1000)} ago`);
  setText(byId("health-word"), "Unknown");
  byId("health").dataset.state = "unknown";
  document.title = `No contact · ${site?.name ?? "coopgrid"}`;
}

document.addEventListener("visibilitychange", refreshSoon);

for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  try {
    await refresh();
    heardAt = Date.now();
    showContact(null);
  } catch (error) {
    console.warn(error);
    showContact(error);
  }
  const pause = document.hidden ? 15 * EVERY_MS : EVERY_MS;
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, pause))]);
}
