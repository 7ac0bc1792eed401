// The selected plant, bus or device: what it is doing, why, and what an operator can do to it.

import { act, deviceAction } from "./actions.js";
import { amount, button, byId, element, fixed, known, perUnit, power, rebuild, sentence, side, words, write } from "./display.js";
import { flowOf, isOn, machineOf } from "./network.js";
import { along, drawCircle, drawCurve } from "./plant_charts.js";
import { fillTable } from "./table.js";

const TRAIL_STEPS = 60;
const REACTIVE_MODES = {
  volt_var: "its Q(U) curve", hold_v_pu: "a voltage setpoint", watt_var: "its Q(P) curve", watt_pf: "its cos φ(P) curve",
  volt_pf: "its cos φ(U) curve", power_factor: "a fixed power factor", q_kvar: "a fixed Q",
};
const STATUS_REASONS = {
  out: "Out of service, or cut off from the source.",
  tripped: "Tripped by its own protection.",
  waiting: "Waiting for a steady grid before it returns to service.",
  momentary_cessation: "Holding its current at zero while the voltage is abnormal.",
};

export function commanderOf({ model }, state, index) {
  const commander = state.pv.commander?.[index];
  return { own: "own settings", mqtt: model.controller.name, modbus: "Modbus", operator: "by hand" }[commander] ?? commander ?? "";
}

export class Inspector {
  #trail = [];

  constructor(select) {
    this.select = select;
    const form = byId("by-hand");
    form.onsubmit = (event) => {
      event.preventDefault();
      const given = [...new FormData(form)].filter(([, value]) => value !== "").map(([key, value]) => [key, Number(value)]);
      act({ do: "hold", plant: this.plant, command: { q_kvar: 0, ...Object.fromEntries(given) } });
    };
    byId("release").onclick = () => act({ do: "release", plant: this.plant });
    byId("trip").onclick = () => act({ do: this.isOut ? "restore" : "outage", plant: this.plant });
  }

  draw(view) {
    const { selected } = view;
    const isPlant = selected.kind === "plant";
    for (const id of ["plant-charts", "by-hand", "reason"]) byId(id).hidden = !isPlant;
    byId("device-acts").hidden = isPlant;
    write(byId("selected"), isPlant ? selected.id : `${sentence(selected.kind)} ${selected.id}`);
    if (isPlant) this.#drawPlant(view);
    else this.#drawPlace(view);
  }

  #drawPlant({ network, state, selected: { id, index: k } }) {
    const { model } = network;
    const [p, q, v, available] = ["p_kw", "q_kvar", "v_pu", "available_kw"].map((name) => state.pv[name][k]);
    const [ratedKw, kva, qMax] = ["rated_kw", "rated_kva", "q_max_kvar"].map((name) => model.pv[name][k]);
    const [status, commander] = [state.pv.status?.[k] ?? "on", state.pv.commander?.[k]];
    const own = (table) => (table && Object.hasOwn(table, id) ? table[id] : undefined);
    const command = own(state.in_force) ?? {};
    const { volt_var: voltVar, volt_watt: voltWatt } = command;
    const scaled = (values, ofAvailable) => values.map((value) => (ofAvailable ? (value * available) / ratedKw : value));
    const qCurve = voltVar && [voltVar.v_pu.map((each) => each + (voltVar.v_ref_pu ?? 1) - 1), scaled(voltVar.q_kvar, command.q_of_available)];
    const pCurve = voltWatt && [voltWatt.v_pu, scaled(voltWatt.p_kw, command.p_of_available)];
    const limit = Math.min(command.p_limit_kw ?? Infinity, pCurve ? along(...pCurve, v) : Infinity);
    const asked = { q: command.q_kvar ?? (qCurve ? along(...qCurve, v) : null), p: limit < ratedKw ? limit : null };

    if (this.plant !== id) byId("by-hand").reset();
    if (this.plant !== id || state.step < this.#trail.at(-1)?.step) this.#trail = [];
    if (state.step !== this.#trail.at(-1)?.step && known(p)) this.#trail = [...this.#trail.slice(-TRAIL_STEPS), { step: state.step, p, q }];
    Object.assign(this, { plant: id, isOut: status === "out" });

    write(byId("selected-facts"), `bus ${model.pv.bus[k]} · ${power(ratedKw)} kW · ${power(kva)} kVA`);
    const chip = status === "on" ? `${commander === "mqtt" ? "controller: " : ""}${commanderOf(network, state, k)}` : words(status);
    write(byId("selected-status"), chip, status !== "on" || commander === "operator" ? "chip warning" : "chip");
    const told = commander === "mqtt" || commander === "modbus" ? own(state.reasons) : null;
    write(byId("reason"), STATUS_REASONS[status] ?? (told ? `${sentence(String(told))}.` : describe(command, commander, q, available - p)));
    fillTable(byId("readings"), ["", "Asked", "Gives", ""], [
      ["Reactive, kvar", power(asked.q), power(q), [`${qCurve && known(v) ? `curve: ${power(along(...qCurve, v))} ` : ""}at ${perUnit(v)} pu`, side(v, model) || "quiet"]],
      ["Real, kW", known(asked.p) ? `≤ ${power(asked.p)}` : "no limit", power(p), [`of ${power(available)} available`, "quiet"]],
    ]);
    write(byId("trip"), this.isOut ? "Restore" : "Trip");
    byId("release").disabled = commander !== "operator";

    drawCircle(byId("circle"), { kva, ratedKw, qMax, p, q, available, asked, trail: this.#trail });
    const shared = { band: model.band_pu, v };
    drawCurve(byId("volt-var"), { ...shared, title: "Q(U)", unit: "kvar", range: [-qMax, qMax], curve: qCurve, flat: command.q_kvar, value: q });
    drawCurve(byId("volt-watt"), { ...shared, title: "P(U)", unit: "kW", range: [0, ratedKw], curve: pCurve, flat: command.p_limit_kw, value: p });
  }

  #drawPlace({ network, state, ghost, selected }) {
    const { model } = network;
    const { bus, kind, edge, given } = selected;
    const v = state.bus.v_pu[bus];
    this.plant = null;
    write(byId("selected-facts"), edge ? `bus ${given.from_bus} to ${given.to_bus}` : kind === "bus" ? `${fixed(model.bus.base_kv[bus], 2)} kV` : `bus ${given.bus}`);
    const position = { switch: edge?.closed ? "closed" : "open", capacitor: isOn(selected, state) ? "on" : "off", machine: machineOf(selected, state).status, regulator: `tap ${state.positions?.[selected.position]}` }[kind];
    const condition = known(v) ? { high: "above the band", low: "below the band", "": "in band" }[side(v, model)] : state.solved ? "dark" : "unknown";
    write(byId("selected-status"), position ?? condition, position || condition === "in band" ? "chip" : "chip warning");

    const rows = [["Voltage", [known(v) ? `${fixed(v, 4)} pu` : "none", side(v, model)]]];
    if (ghost?.v_pu) rows.push([`Voltage, ${ghost.shortName}`, `${fixed(ghost.v_pu[bus], 4)} pu`]);
    if (kind === "bus") rows.push(["Load", `${power(state.bus.load_kw[bus])} kW`]);
    if (kind === "capacitor") rows.push(["Size", `${amount(given.kvar)} kvar`]);
    const commander = state[kind]?.commander?.[network[`${kind}s`]?.indexOf(selected)];
    if (commander) rows.push(["Obeys", { own: "its own control", operator: "the operator" }[commander] ?? "the controller"]);
    if (kind === "machine") rows.push(["Output", `${power(machineOf(selected, state).p_kw)} kW · ${power(machineOf(selected, state).q_kvar)} kvar`]);
    const touching = edge ? [edge] : kind === "bus" ? network.edges.filter(({ from, to }) => from === bus || to === bus) : [];
    for (const each of touching.slice(0, 8)) {
      const flow = flowOf(each, model, state);
      if (!flow) continue;
      const [from, to] = flow.p < 0 ? [each.to, each.from] : [each.from, each.to];
      const loading = known(flow.loading) ? ` · ${amount(100 * flow.loading)} % loaded` : "";
      rows.push([from === bus || edge ? `To ${model.bus.id[to]}` : `From ${model.bus.id[from]}`, [`${power(Math.abs(flow.p))} kW · ${power(flow.p < 0 ? -flow.q : flow.q)} kvar${loading}`, flow.loading > 1 ? "high" : ""]]);
    }
    fillTable(byId("readings"), [], rows);

    const action = deviceAction(selected, state);
    const here = kind === "bus" ? network.devices.filter((device) => device.bus === bus || device.edge?.from === bus).slice(0, 12) : [];
    const tap = kind === "regulator" ? state.positions?.[selected.position] : undefined;
    const taps = [["Raise tap", tap + 1], ["Lower tap", tap - 1]].filter(([, to]) => given?.min_tap <= to && to <= given.max_tap);
    rebuild(byId("device-acts"), [kind, selected.id, action, tap], () => [
      ...(action ? [button(action.label, () => act(action.action))] : []),
      ...taps.map(([label, to]) => button(label, () => act({ do: "regulator", id: selected.id, tap: to }))),
      ...(kind === "capacitor" || kind === "regulator" ? [button("Automatic", () => act({ do: kind, id: selected.id }))] : []),
      ...here.map((device) => element("span", "", button(`${sentence(device.kind)} ${device.id}`, () => this.select(device)))),
    ]);
  }
}

// For a commander that gives no reason of its own.
function describe(command, commander, q, curtailedKw) {
  if (!known(q)) return "The power flow has no solution, so its output is unknown.";
  let doing = Math.abs(q) < 0.05 ? "No reactive power" : `${q < 0 ? "Absorbing" : "Injecting"} ${power(Math.abs(q))} kvar`;
  if (curtailedKw > 0.5) doing += `, curtailing ${power(curtailedKw)} kW`;
  const mode = Object.keys(REACTIVE_MODES).find((key) => command[key] !== undefined);
  const whose = { own: "from its own settings", operator: "set by hand", modbus: "set over Modbus" }[commander] ?? "set by the controller";
  return `${doing}: ${mode ? `it follows ${REACTIVE_MODES[mode]}, ` : ""}${whose}.`;
}
