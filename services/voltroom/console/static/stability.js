// The tabs for voltage stability, harmonics and machines, from the state's `extras`.

import { colour, linear, surface, text } from "./canvas.js";
import { element, extent, fixed, known, perUnit, power, side, write } from "./display.js";
import { sparkline } from "./figures.js";

const SPARK_ROWS = 240;
const BRANCH_INDICES = [["FVSI", "fvsi"], ["LQP", "lqp"], ["Lmn", "lmn"], ["VCPI", "vcpi"]];

function styled(tag, style, ...children) {
  const made = element(tag, "", ...children);
  Object.assign(made.style, style);
  return made;
}

// A row of figures above a table, each over a small drawing.
class Strip {
  constructor(...titlesAndWidths) {
    this.tiles = titlesAndWidths.map(([title, width = 1]) => {
      const [value, detail] = [element("span"), element("small")];
      const canvas = styled("canvas", { display: "block", width: "100%", height: "2.4rem" });
      canvas.ariaHidden = "true";
      const parts = [element("dt", "", title), element("dd", "", value, " ", detail), element("dd", "", canvas)];
      return { value, detail, canvas, node: styled("div", { flex: width, minWidth: 0, overflow: "hidden" }, ...parts) };
    });
    const row = { display: "flex", gap: "1rem", margin: "0 0.45rem 0.5rem", whiteSpace: "nowrap" };
    this.node = styled("dl", row, ...this.tiles.map(({ node }) => node));
  }

  // Drawn after this paint, by when a tab that was just chosen is on the page and has a size.
  show(k, shown, detail, isAlarming, draw) {
    const tile = this.tiles[k];
    write(tile.value, shown, isAlarming ? "high" : "");
    write(tile.detail, detail);
    queueMicrotask(() => tile.canvas.isConnected && draw(tile.canvas, isAlarming ? "high" : "wire"));
  }
}

const strips = {
  stability: new Strip(["Load margin"], ["Worst PQVSI"], ["Lowest VSI"]),
  harmonics: new Strip(["Voltage THD"], ["Largest order at that bus", 2]),
  machines: new Strip(["Highest speed"], ["Lowest voltage"]),
};

const history = ({ trend, state }, column) => (canvas, ink) => {
  const end = trend.step.findLastIndex((step) => step <= state.step) + 1;
  sparkline(canvas, trend[column]?.slice(Math.max(end - SPARK_ROWS, 0), end) ?? [], ink);
};

const spectrum = ({ id, v_pct }) => (canvas, ink) => {
  const { pen, width, height } = surface(canvas);
  const [pitch, floor] = [width / id.length, height - 11];
  const tall = linear([0, extent(v_pct)[1]], [0, floor]);
  id.forEach((order, k) => {
    pen.fillStyle = colour(ink === "high" ? ink : "accent");
    pen.fillRect((k + 0.15) * pitch, floor, 0.7 * pitch, -Math.max(tall(v_pct[k]), 0.5));
    if (order % 6 === 5) text(pen, String(Number(order)), (k + 0.5) * pitch, floor + 6.5, { px: 9.5 });
  });
};

// The places of the values that are defined, the largest first.
const largestFirst = (values = []) => [...values.keys()].filter((k) => known(values[k])).sort((a, b) => values[b] - values[a]);
const flagged = (shown, isAlarming) => [shown, isAlarming ? "high" : ""];
const gauge = (share, isAlarming) => ({ gauge: [[0, share, isAlarming ? "high" : "accent"]] });
const at = (word, name) => (name ? `${word} ${name}` : "");
// A tab with nothing to list stays, and says why.
const explained = (name, note, node) => ({ name, node, headings: [], items: [{}], cells: () => [[note ?? "", "quiet"]] });

function stabilityTab(view, section) {
  const { network, state } = view;
  const { load_margin_pct: margin, pqvsi, vsi, index_limit, vsi_limit } = section;
  const strip = strips.stability;
  const isLow = (value, limit) => known(value) && value < limit;
  strip.show(0, fixed(margin, margin < 100 ? 1 : 0), known(margin) ? "%" : "", isLow(margin, section.margin_limit_pct), history(view, "load_margin_pct"));
  strip.show(1, fixed(pqvsi, 3), at("on", section.critical_branch), pqvsi > index_limit, history(view, "pqvsi"));
  strip.show(2, fixed(vsi, 3), at("at", section.weakest_bus), isLow(vsi, vsi_limit), history(view, "vsi"));
  const byBus = section.bus?.vsi;
  if (!known(vsi)) return explained("Stability", section.note, section.collapsed ? strip.node : undefined);

  const worstInto = new Map();
  const byBranch = section.branch.pqvsi;
  for (const { to, branch } of network.edges) {
    if (known(byBranch[branch]) && !(worstInto.get(to) >= byBranch[branch])) worstInto.set(to, byBranch[branch]);
  }
  const others = BRANCH_INDICES.map(([title, name]) => `${title} ${fixed(section[name], 3)}`).join(" · ");
  return {
    name: "Stability",
    node: strip.node,
    headings: ["Weakest buses", "V pu", "VSI", "", "Branch PQVSI"],
    items: largestFirst(byBus).reverse().slice(0, 12).map((bus) => network.bus(bus)),
    cells: ({ bus }) => [
      [perUnit(state.bus.v_pu[bus]), side(state.bus.v_pu[bus], network.model)],
      flagged(fixed(byBus[bus], 3), byBus[bus] < vsi_limit),
      gauge(byBus[bus], byBus[bus] < vsi_limit),
      flagged(fixed(worstInto.get(bus), 3), worstInto.get(bus) > index_limit),
    ],
    note: `Worst of the other indices: ${others}. ${section.note}`,
  };
}

function harmonicsTab(view, section) {
  if (!known(section.thd_pct)) return explained("Harmonics", section.note);
  const { network } = view;
  const { thd_pct: worst, thd_limit_pct: limit, bus: { thd_pct: byBus }, pv } = section;
  const strip = strips.harmonics;
  const [largest] = largestFirst(section.spectrum.v_pct);
  strip.show(0, fixed(worst, 2), `% at ${section.worst_bus}`, worst > limit, history(view, "thd_pct"));
  const order = worst ? [String(Number(section.spectrum.id[largest])), `${fixed(section.spectrum.v_pct[largest], 2)} %`] : ["–", ""];
  strip.show(1, ...order, false, spectrum(section.spectrum));
  const buses = largestFirst(byBus).slice(0, 12).map((k) => ({ ...network.bus(k), pct: byBus[k], share: byBus[k] / limit }));
  const plants = largestFirst(pv.share_of_limit).slice(0, 12).map((k) => ({ ...network.plants[k], pct: pv.current_pct[k], share: pv.share_of_limit[k] }));
  return {
    name: "Harmonics",
    node: strip.node,
    headings: ["Nearest their limits", "Of", "Distortion %", "Of its limit", ""],
    items: [...buses, ...plants].sort((a, b) => b.share - a.share),
    cells: ({ kind, pct, share }) => [
      [kind === "bus" ? "voltage" : "current", "quiet"],
      fixed(pct, 2),
      flagged(`${fixed(100 * share, 0)} %`, share > 1),
      gauge(share, share > 1),
    ],
    note: `Limits: voltage THD ${limit} %; a plant's current as in IEC 61727, in total and by order.`,
  };
}

function machinesTab(view, section) {
  const { network, state } = view;
  const strip = strips.machines;
  const [fastest] = largestFirst(section.speed_pu);
  strip.show(0, fixed(section.speed_pu[fastest], 4), known(fastest) ? "pu" : "", false, history(view, "speed_pu"));
  strip.show(1, perUnit(state.figures.v_min_pu), "pu", false, history(view, "v_min_pu"));
  return {
    name: "Machines",
    node: strip.node,
    headings: ["Machine", "V pu", "P kW", "Q kvar", "Speed pu", "Torque pu", ""],
    items: network.machines,
    cells: ({ index: k }) => [
      [perUnit(section.v_pu[k]), side(section.v_pu[k], network.model)],
      power(section.p_kw[k]),
      power(section.q_kvar[k]),
      fixed(section.speed_pu[k], 4),
      perUnit(section.torque_pu[k]),
      [section.status[k], section.status[k] === "tripped" ? "warning" : "quiet"],
    ],
  };
}

const TABS = { stability: stabilityTab, harmonics: harmonicsTab, machines: machinesTab };

export const studyTabs = (view) => Object.entries(TABS)
  .flatMap(([name, tab]) => (view.state.extras?.[name] ? [tab(view, view.state.extras[name])] : []));
