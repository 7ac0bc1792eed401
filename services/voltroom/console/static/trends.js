// The run so far, with the day that it is compared with drawn behind it.

import { colour, font, magnification } from "./canvas.js";
import { amount, byId, element, extent, known, localTime, perUnit, power, write } from "./display.js";

// A series is its column, its name, its colour, and how it is drawn.
const VOLTAGE = { title: "Voltage", unit: "pu", banded: true, series: [
  ["ghost_v_max_pu", "", "ghost", "ghost"], ["ghost_v_min_pu", "", "ghost", "ghost"],
  ["v_max_pu", "highest and lowest", "accent"], ["v_min_pu", "", "accent"]] };
const POWER = { title: "Power", unit: "kW", series: [
  ["ghost_pv_kw", "", "ghost", "ghost"], ["pv_kw", "PV", "sun", "filled"], ["load_kw", "load", "muted"]] };
const CHOICES = [
  { title: "Reactive power", unit: "kvar", series: [["ghost_q_kvar", "", "ghost", "ghost"], ["q_kvar", "", "accent", "filled"]] },
  { title: "Losses", unit: "kW", series: [["ghost_loss_kw", "", "ghost", "ghost"], ["loss_kw", "", "accent"]] },
  { title: "Irradiance", unit: "W/m²", series: [["irradiance_w_m2", "", "sun", "filled"]] },
];
const SPANS = [["whole run", Infinity], ["3 h", 10_800], ["1 h", 3600], ["10 min", 600]];
const TIME_STEPS_S = [1, 2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 86_400, 604_800];

// Adds a frame's rows to a trend, which is an object of columns.
export function extended(trend, { columns, rows }) {
  const target = columns ? Object.fromEntries(columns.map((name) => [name, []])) : trend;
  Object.values(target).forEach((column, k) => rows.forEach((row) => column.push(row[k])));
  return target;
}

// For each of `times`, the last row of `others` that is not after it, or -1 where they do not reach.
export function rowsAt(times, others, shift = 0) {
  let row = -1;
  return times.map((time) => {
    while (others[row + 1] + shift <= time) row++;
    return time > others.at(-1) + shift ? -1 : row;
  });
}

export const atRows = (trend, rows) => (
  Object.fromEntries(Object.entries(trend).map(([name, values]) => [name, rows.map((row) => values[row] ?? null)])));

function chooser(label, names, onchange) {
  const select = element("select", "", ...names.map((name, k) => new Option(name, k)));
  return Object.assign(select, { ariaLabel: label, onchange: () => onchange(select.selectedIndex) });
}

export class Trends {
  #spanS = Infinity;

  constructor(repaint) {
    this.panels = [VOLTAGE, POWER, CHOICES[0]].map((chart) => (
      { chart, unit: element("small"), keys: element("span", "acts"), holder: element("div", "drawing") }));
    const third = chooser("Third trend", CHOICES.map(({ title }) => title), (k) => {
      this.panels[2].chart = CHOICES[k];
      this.startRun();
      repaint();
    });
    const span = chooser("Time shown", SPANS.map(([name]) => name), (k) => {
      this.#spanS = SPANS[k][1];
      repaint();
    });
    byId("trends").append(...this.panels.map(({ chart, unit, keys, holder }, k) => {
      const title = element("h2", "", k === 2 ? third : chart.title, unit);
      return element("section", "panel", element("div", "bar", title, keys, ...(k === 2 ? [span] : [])), holder);
    }));
    addEventListener("restyle", () => this.startRun());
  }

  startRun() {
    for (const panel of this.panels) {
      panel.plot?.destroy();
      panel.plot = null;
    }
  }

  draw(view) {
    const { trend, state, ghost } = view;
    this.view = view;
    if (this.size !== magnification()) this.startRun();
    this.size = magnification();
    const now = state.figures.time_s;
    const first = trend.time_s.findIndex((time) => time >= now - this.#spanS);
    const last = view.isReplay ? trend.time_s.findLastIndex((time) => time <= now + this.#spanS) + 1 : undefined;
    const times = trend.time_s.slice(first, last);
    const column = (name) => {
      const values = name.startsWith("ghost_") ? ghost?.trend[name.slice(6)] : trend[name];
      return values?.slice(first, last) ?? times.map(() => null);
    };
    for (const panel of this.panels) {
      const { chart, holder } = panel;
      if (!holder.clientWidth) continue;
      const data = [times, ...chart.series.map(([name]) => column(name))];
      const size = { width: holder.clientWidth, height: holder.clientHeight };
      panel.plot ??= this.#plot(panel, size, data);
      panel.plot.batch(() => {
        if (panel.plot.width !== size.width || panel.plot.height !== size.height) panel.plot.setSize(size);
        panel.plot.setData(data);
      });
    }
    for (const key of document.querySelectorAll("[data-ghost]")) write(key, ghost?.name ?? "");
  }

  #plot(panel, size, data) {
    const { chart, keys, unit, holder } = panel;
    const { model } = this.view.network;
    const px = (length) => Math.round(length * this.size);
    unit.textContent = chart.unit;
    keys.replaceChildren(...chart.series.filter(([, name]) => name).map(([, name, ink]) => {
      const key = element("span", "key", name);
      key.style.setProperty("--key", `var(--${ink})`);
      return key;
    }));
    if (chart.banded) keys.appendChild(element("span", "key ghost")).dataset.ghost = "";

    const axis = { stroke: colour("muted"), grid: { stroke: colour("rule"), width: 0.6 }, ticks: { show: false }, font: font(px(10.5)).slice(4), gap: px(4) };
    const range = chart.banded
      ? (_, low, high) => extent(model.band_pu, [low, high]).map((v, k) => v + (k ? 0.008 : -0.008))
      : (_, low, high) => [1.08 * Math.min(low, 0), Math.max(1.08 * high, -0.08 * low, 1)];
    const clock = (gap) => (time) => localTime(time, model).slice(gap >= 86_400 ? 5 : 11, gap >= 86_400 ? 10 : gap < 60 ? 19 : 16);
    return new uPlot({
      ...size,
      padding: [px(6), px(25), 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false }, sync: { key: "trends" } },
      scales: { x: { time: false, range: ({ data: [times] }) => [times[0], Math.max(times.at(-1), times[0] + 10 * model.step_s)] }, y: { range } },
      axes: [
        { ...axis, size: px(24), space: px(58), incrs: TIME_STEPS_S, values: (_p, splits, _a, _s, gap) => splits.map(clock(gap)) },
        { ...axis, size: px(46), space: px(24), values: (_, splits) => splits.map(chart.banded ? (v) => v.toFixed(Math.round(v * 1000) % 10 ? 3 : 2) : power) },
      ],
      series: [{}, ...chart.series.map(([, , ink, style]) => ({
        stroke: chart.banded ? (plot) => bandedInk(plot, model.band_pu, ink, style) : colour(ink),
        fill: style === "filled" ? `${colour(ink)}22` : undefined,
        width: (style === "ghost" ? 1 : 1.5) * this.size,
        dash: style === "ghost" ? [px(2), px(2)] : undefined,
        points: { show: false },
        pxAlign: 0,
      }))],
      hooks: {
        drawClear: chart.banded ? [(plot) => shadeBand(plot, model.band_pu)] : [],
        draw: [(plot) => this.view.isReplay && markNow(plot, this.view.state.figures.time_s)],
        setCursor: [(plot) => readOut(plot, panel, model)],
      },
    }, data, holder);
  }
}

// Under the pointer, the values take the place of the key.
function readOut({ cursor: { idx, left }, data }, { chart, unit, keys }, model) {
  const pointing = left >= 0 && known(data[0][idx]);
  const values = chart.series.flatMap(([, , , style], k) => (style === "ghost" || !pointing ? [] : [(chart.banded ? perUnit : amount)(data[k + 1][idx])]));
  write(unit, pointing ? `${values.join(" / ")} ${chart.unit} at ${localTime(data[0][idx], model).slice(11)}` : chart.unit);
  keys.hidden = pointing;
}

// A voltage's line takes colour just where it leaves the band.
function bandedInk(plot, [low, high], ink, style) {
  const [top, bottom] = [high, low].map((v) => plot.valToPos(v, "y", true));
  if (!known(top + bottom)) return colour(ink);
  const gradient = plot.ctx.createLinearGradient(0, top, 0, bottom);
  const faded = style === "ghost" ? "c0" : "";
  for (const [at, name] of [[0, "high"], [0.001, ink], [0.999, ink], [1, "low"]]) gradient.addColorStop(at, colour(name) + faded);
  return gradient;
}

function shadeBand(plot, [low, high]) {
  const [top, bottom] = [high, low].map((v) => plot.valToPos(v, "y", true));
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.fillStyle = colour("band");
  ctx.fillRect(bbox.left, top, bbox.width, bottom - top);
  ctx.fillStyle = colour("wire");
  for (const y of [top, bottom]) ctx.fillRect(bbox.left, y - 0.4, bbox.width, 0.8);
  ctx.restore();
}

function markNow(plot, time) {
  plot.ctx.save();
  plot.ctx.fillStyle = colour("ink");
  plot.ctx.fillRect(plot.valToPos(time, "x", true) - 1, plot.bbox.top, 1.5 * devicePixelRatio, plot.bbox.height);
  plot.ctx.restore();
}
