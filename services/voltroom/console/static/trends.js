// The run so far, as four charts on one time axis.

import { amount, colour, element, localTime } from "./display.js";

const HEIGHT = 132;
// Each series is the trend point's key, a label, a colour and perhaps dashes.
const CHARTS = [
  { title: "Voltage", unit: "pu", banded: true,
    series: [["v_max_pu", "Highest", "line"], ["v_min_pu", "Lowest", "reactive"]] },
  { title: "Irradiance", unit: "W/m²",
    series: [["irradiance_w_m2", "Mean of the plants", "sun"]] },
  { title: "Real power", unit: "kW",
    series: [["available_kw", "Available", "muted", [3, 3]], ["pv_kw", "PV", "sun"], ["load_kw", "Load", "line"]] },
  { title: "Reactive power and losses", unit: "kvar, kW",
    series: [["q_kvar", "PV reactive", "reactive"], ["loss_kw", "Losses", "line"]] },
];

export class Trends {
  constructor(container, model, limit) {
    this.limit = limit;
    this.columns = { time_s: [] };
    container.replaceChildren();
    this.plots = CHARTS.map((chart) => {
      const holder = element("div");
      const title = element("h2", "", chart.title, element("small", "", chart.unit));
      container.append(element("section", "", title, holder));
      for (const [key] of chart.series) this.columns[key] = [];
      return { chart, holder, plot: new uPlot(options(chart, model), this.data(chart), holder) };
    });
  }

  add(points) {
    for (const [key, column] of Object.entries(this.columns)) {
      for (const point of points) column.push(point[key]);
      column.splice(0, column.length - this.limit);
    }
  }

  draw() {
    for (const { chart, holder, plot } of this.plots) {
      if (plot.width !== holder.clientWidth) plot.setSize({ width: holder.clientWidth, height: HEIGHT });
      plot.setData(this.data(chart));
    }
  }

  data(chart) {
    return [this.columns.time_s, ...chart.series.map(([key]) => this.columns[key])];
  }

  destroy() {
    for (const { plot } of this.plots) plot.destroy();
  }
}

function options(chart, model) {
  const axis = {
    stroke: () => colour("muted"),
    grid: { stroke: () => colour("rule"), width: 1 },
    ticks: { show: false },
    font: "11px system-ui, sans-serif",
  };
  const [floor, ceiling] = model.band_pu;
  const range = chart.banded
    ? (_, low, high) => [Math.min(low ?? 1, floor) - 0.01, Math.max(high ?? 1, ceiling) + 0.01]
    : (_, low, high) => [1.08 * Math.min(low, 0), 1.08 * Math.max(high, 1)];
  const clock = (spacing) => (seconds) => localTime(seconds, model).slice(11, spacing < 60 ? 19 : 16);
  return {
    width: 100,
    height: HEIGHT,
    cursor: { show: false },
    scales: { x: { time: false }, y: { range } },
    axes: [
      { ...axis, size: 22, space: 70,
        incrs: [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 21600, 86400, 604800],
        values: (_plot, ticks, _axis, _space, spacing) => ticks.map(clock(spacing)) },
      { ...axis, size: 46, space: 24,
        values: (_, ticks) => ticks.map(chart.banded ? (v) => v.toFixed(3) : amount) },
    ],
    series: [{}, ...chart.series.map(([, label, name, dash]) => (
      { label, dash, stroke: () => colour(name), width: 1.4, points: { show: false } }))],
    hooks: chart.banded ? { drawClear: [(plot) => shadeBand(plot, floor, ceiling)] } : {},
  };
}

function shadeBand(plot, floor, ceiling) {
  const [top, bottom] = [ceiling, floor].map((v) => plot.valToPos(v, "y", true));
  plot.ctx.save();
  plot.ctx.fillStyle = colour("band");
  plot.ctx.fillRect(plot.bbox.left, top, plot.bbox.width, bottom - top);
  plot.ctx.restore();
}
