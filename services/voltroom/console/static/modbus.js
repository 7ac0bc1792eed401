// The Modbus trace of a live feeder or a recorded run: what each write does, and every request.

import { request } from "./actions.js";
import { amount, byId, element, sentence, words, write } from "./display.js";
import { fillTable } from "./table.js";

const EVERY_MS = 1000;
const IN_ORDER = new Set(["applied", "answered", "disabled"]);
const FUNCTION_NAMES = { 3: "read", 6: "write", 16: "write" };

const shown = (value) => (typeof value === "number" ? String(Number(value.toPrecision(8))) : value ?? "not implemented");
const text = (string) => [string ?? "", "wordy"];
const sentences = (string) => [string, "wordy wraps"];

function statusCell({ status, exception }) {
  const name = sentence(words(status)) + (exception ? `, exception ${exception}` : "");
  return [name, `wordy ${status === "refused" ? "urgent" : IN_ORDER.has(status) ? "quiet" : "warning"}`];
}

// The model's number is given once: "123: WMaxLimPct = 25, WMaxLim_Ena = 1".
function pointList(points) {
  let lastModel = "";
  return Object.entries(points).map(([name, value]) => {
    const [, model = "", point] = name.match(/^(?:(\d+)\.)?(.*)$/s);
    const start = model && model !== lastModel ? `${model}: ` : "";
    lastModel = model;
    return `${start}${point}\u00a0=\u00a0${shown(value)}`;
  }).join(", ");
}

function whatWasAsked({ function: code, address, count, times }) {
  if (code === null) return "";
  return `${FUNCTION_NAMES[code] ?? "function"} (${code}) ${count} at ${address}${times > 1 ? `, ${amount(times)} times` : ""}`;
}

const TABLES = {
  functions: {
    title: ["What the writes do now", "each function that a client has written"],
    headings: ["Device", "Function", "Result", "Why"],
    empty: "No function has been written.",
    row: (each) => [each.device, text(sentence(each.function)), statusCell(each), sentences(each.why)],
  },
  registers: {
    title: ["Writes to each register", "since the run began"],
    headings: ["Device", "Point", "Address", "Writes", "Refused", "To flash", "Last value", "At step", "By"],
    empty: "No register has been written.",
    row: (each) => [
      each.device, text(each.point), each.address, amount(each.writes),
      [amount(each.refused), each.refused ? "urgent" : "quiet"],
      each.flash_writes ? [amount(each.flash_writes), "warning"] : "",
      `${shown(each.value)} ${each.units}`, amount(each.step), each.client,
    ],
  },
  requests: {
    title: ["Requests", "newest first"],
    headings: ["Step", "Client", "Unit", "Request", "Points", "Result", "Why"],
    empty: "No such request has come. Reads are listed if you ask for them above.",
    row: (each) => [
      amount(each.step), text(each.client), text([each.unit, each.device].filter((part) => part !== null).join(" · ")),
      text(whatWasAsked(each)), sentences(pointList(each.points) || each.data || ""), statusCell(each), sentences(each.why),
    ],
  },
};

function panel(name, { title: [title, note], empty }) {
  const scrolls = Object.assign(element("div", "scrolls", element("table"), element("p", "empty", empty)), { tabIndex: 0 });
  const made = element("section", "panel", element("div", "bar", element("h2", "", title, element("small", "", note))), scrolls);
  return Object.assign(made, { id: `modbus-${name}` });
}

function draw(trace) {
  for (const [name, { headings, row }] of Object.entries(TABLES)) {
    const [table, empty] = byId(`modbus-${name}`).lastChild.children;
    fillTable(table, headings, trace[name].map(row));
    [table.hidden, empty.hidden] = [!trace[name].length, Boolean(trace[name].length)];
  }
  const { reads, writes, refused, not_listed: notListed } = trace.totals;
  const counts = [`${amount(reads)} reads`, `${amount(writes)} writes`, `${amount(refused)} refused`];
  if (notListed) counts.push(`${amount(notListed)} counted but not listed`);
  write(byId("condition"), counts.join(" · "), refused || notListed ? "chip warning" : "chip");
  write(byId("services"), `Run ${trace.run}`);
}

async function pathOf(feeder, run) {
  if (run) return `api/runs/${encodeURIComponent(run)}/modbus`;
  const name = feeder ?? (await request("api/feeders")).feeders[0]?.name;
  if (name === undefined) throw new Error("No feeder is playing. Open a recorded one under Runs.");
  write(byId("run-facts"), `Feeder ${name}`);
  return `api/feeders/${encodeURIComponent(name)}/modbus`;
}

export async function showModbus(feeder, run) {
  const form = byId("modbus-filter");
  byId("modbus").append(...Object.entries(TABLES).map(([name, table]) => panel(name, table)));
  let [path, newest] = [null, 0];

  async function refresh() {
    const asked = ++newest;
    try {
      path ??= await pathOf(feeder, run);
      const trace = await request(`${path}?${new URLSearchParams({ find: form.find.value, reads: form.reads.checked })}`);
      if (asked === newest) draw(trace);
    } catch (error) {
      write(byId("condition"), error.message, "chip warning");
    }
  }

  async function keepFresh() {
    if (!form.hold.checked && !document.hidden) await refresh();
    setTimeout(keepFresh, EVERY_MS);
  }

  form.oninput = ({ target }) => target !== form.hold && refresh();
  form.onsubmit = (event) => event.preventDefault();
  await keepFresh();
}
