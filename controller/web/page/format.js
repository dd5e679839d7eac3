// Numbers and times as the operator reads them. A missing value is a dash, never zero.

export const MISSING = "–";

const formats = new Map();

export function number(value, digits) {
  if (value == null) return MISSING;
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
    formats.set(digits, new Intl.NumberFormat("en", options));
  }
  return formats.get(digits).format(value).replace("-", "−");
}

export const withUnit = (value, digits, unit) =>
  value == null ? MISSING : `${number(value, digits)}\u00a0${unit}`;

export const power = (kw) => withUnit(kw, Math.abs(kw) < 100 ? 1 : 0, "kW");

export const percent = (fraction) => (fraction == null ? MISSING : `${number(fraction * 100, 0)}%`);

export const price = (value, site) => withUnit(value, 3, `${site.currency}/kWh`);

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

export const total = (values) => {
  const known = values.filter((value) => value != null);
  return known.length ? known.reduce((sum, value) => sum + value) : null;
};

export const IDLE_KW = 0.05;

export function batteryAction(kw) {
  if (kw == null) return "No reading";
  return Math.abs(kw) < IDLE_KW ? "Idle" : `${kw > 0 ? "Charging" : "Discharging"} ${power(Math.abs(kw))}`;
}

// Times are the site's own, wherever the reader is. A zone that the browser does not know falls back to UTC.
export function calendar(timezone) {
  let timeZone = timezone;
  try {
    new Intl.DateTimeFormat("en-GB", { timeZone });
  } catch {
    timeZone = "UTC";
  }
  const spelled = (options) => {
    const format = new Intl.DateTimeFormat("en-GB", { timeZone, hourCycle: "h23", ...options });
    return (time) => format.format(new Date(time));
  };
  const clock = { hour: "2-digit", minute: "2-digit" };
  return {
    clock: spelled(clock),
    typed: (time) => new Date(time).toLocaleString("sv-SE", { timeZone }).slice(0, 16), // 2026-06-15 07:00
    weekday: spelled({ weekday: "short" }),
    moment: spelled({ day: "numeric", month: "short", ...clock }),
    full: spelled({ weekday: "short", day: "numeric", month: "short", ...clock, timeZoneName: "short" }),
  };
}
