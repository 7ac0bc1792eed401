// Text, numbers and colours as the page shows them. Text is only ever set as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0, signDisplay: "negative" });
const tenths = new Intl.NumberFormat("en", { maximumFractionDigits: 1, signDisplay: "negative" });

export function amount(value) {
  if (value == null) return "–";
  return (Math.abs(value) < 20 ? tenths : whole).format(value).replace("-", "−");
}

export const perUnit = (value) => (value == null ? "–" : value.toFixed(4));

export const outOfBand = (v, model) => v != null && (v < model.band_pu[0] || v > model.band_pu[1]);

// "2007-04-10 09:30:00", on the clock of the replayed day and not the browser's.
export function localTime(seconds, model) {
  const shifted = new Date((seconds + model.utc_offset_s) * 1000);
  return isNaN(shifted) ? "" : shifted.toISOString().slice(0, 19).replace("T", " ");
}

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
