// The tabbed tables beside the profile. A tab shows only if the run has something for it.

import { act, deviceAction, mayAct } from "./actions.js";
import { amount, button, byId, element, perUnit, power, rebuild, side, words, write } from "./display.js";
import { commanderOf } from "./inspector.js";
import { flowOf, isOn, onceEach, same } from "./network.js";
import { studyTabs } from "./stability.js";
import { fillTable } from "./table.js";

const MOST_ROWS = 60;

// A tab has `headings`, `items`, and `cells(item)` for the columns after a device's name.
// Its `node`, if any, goes above the table, and its `note` below.
function plantsTab({ network, state }) {
  const { model } = network;
  const { pv } = state;
  return {
    name: "Plants",
    headings: ["Plant", "V pu", "P kW", "", "Q kvar", "", "Obeys"],
    items: network.plants,
    cells({ index: k }) {
      const [rated, status] = [model.pv.rated_kw[k], pv.status?.[k] ?? "on"];
      return [
        [perUnit(pv.v_pu[k]), side(pv.v_pu[k], model)],
        power(pv.p_kw[k]),
        { gauge: [[0, pv.available_kw[k] / rated, "ghost"], [0, pv.p_kw[k] / rated, "sun"]] },
        power(pv.q_kvar[k]),
        { gauge: [[0.5, 0.5 + pv.q_kvar[k] / model.pv.q_max_kvar[k] / 2, "accent"], [0.49, 0.51, "muted"]] },
        status === "on" ? [commanderOf(network, state, k), pv.commander?.[k] === "operator" ? "warning" : "quiet"] : [words(status), "warning"],
      ];
    },
  };
}

function switchingTab({ network, state }) {
  return {
    name: "Switching",
    headings: ["Device", "Kind", "Bus", "Position", "kW", ""],
    items: onceEach([...network.switches, ...network.capacitors, ...network.machines, ...network.regulators]),
    cells(device) {
      const { kind, edge, given, position } = device;
      const offer = deviceAction(device, state);
      const stands = { switch: edge?.closed ? "closed" : "open", regulator: `tap ${state.positions?.[position]}` };
      return [
        [kind, "quiet"],
        edge ? `${given.from_bus}–${given.to_bus}` : given.bus,
        stands[kind] ?? (isOn(device, state) ? "on" : "off"),
        edge ? amount(flowOf(edge, network.model, state)?.p) : "",
        offer ? { label: offer.label, press: () => act(offer.action), disabled: !mayAct() } : "",
      ];
    },
  };
}

function metersTab({ network: { model }, state: { meter } }) {
  return {
    name: "Meters",
    headings: ["Meter", "Into", "V pu", "P kW", "Q kvar", "Import kWh", "Export kWh"],
    items: meter ? model.meters.map((given, index) => ({ given, index })) : [],
    cells: ({ given: { id, to_bus, export_limit_kw }, index: k }) => [
      id,
      to_bus,
      [perUnit(meter.v_pu[k]), side(meter.v_pu[k], model)],
      [power(meter.p_kw[k]), -meter.p_kw[k] > (export_limit_kw ?? Infinity) ? "warning" : ""],
      ...[meter.q_kvar, meter.import_kwh, meter.export_kwh].map((values) => power(values[k])),
    ],
  };
}

export class Equipment {
  #shown = "Plants";
  #table = element("table");
  #note = element("p", "quiet");
  #above = element("div");

  constructor(select, repaint) {
    Object.assign(this, { select, repaint });
    byId("tables").append(this.#above, this.#table, this.#note);
  }

  draw(view) {
    const tabs = [plantsTab(view), switchingTab(view), metersTab(view), ...studyTabs(view)].filter(({ items, name }) => items.length || (name === "Plants" && !view.network.devices.length));
    const tab = tabs.find(({ name }) => name === this.#shown) ?? tabs[0];
    rebuild(byId("tabs"), [tabs.map(({ name }) => name), tab.name], () => tabs.map(({ name }) => {
      const made = button(name, () => {
        this.#shown = name;
        this.repaint();
      }, "plain");
      made.setAttribute("aria-pressed", name === tab.name);
      return made;
    }));

    if (this.#above.firstChild !== (tab.node ?? null)) this.#above.replaceChildren(...(tab.node ? [tab.node] : []));
    const items = tab.items.slice(0, MOST_ROWS);
    const named = (item) => (item.kind ? [{ label: item.id, className: "plain", press: () => this.select(item, true) }] : []);
    this.#table.id = tab.name.toLowerCase();
    fillTable(this.#table, tab.headings, items.map((item) => [...named(item), ...tab.cells(item)]));
    items.forEach((item, k) => {
      const row = this.#table.tBodies[0].rows[k];
      row.className = !item.kind ? "" : same(item, view.selected) ? "selects selected" : "selects";
      row.onclick = ({ target }) => item.kind && !target.closest("button") && this.select(item, true);
    });
    const unlisted = tab.items.length - items.length;
    write(this.#note, unlisted ? `${amount(unlisted)} more. Search the diagram for one of them.` : tab.note ?? "");
  }
}
