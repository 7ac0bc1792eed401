// Each bus's voltage against its distance from the source, joined as the feeder is.

import { colour, outOfBand } from "./display.js";

const MARGIN = { left: 40, right: 22, top: 10, bottom: 10 };
const MOST_MARKED_BUSES = 400;
const MOST_NAMED_PLANTS = 16;

export class Profile {
  constructor(canvas, model) {
    const index = new Map(model.bus.id.map((id, k) => [id, k]));
    const { from_bus: from, to_bus: to } = model.branch;
    this.canvas = canvas;
    this.model = model;
    this.branches = from.map((id, k) => [index.get(id), index.get(to[k])]);
    this.plantBuses = model.pv.bus.map((id) => index.get(id));
    this.farthest = model.bus.distance_pu.reduce((a, b) => Math.max(a, b), 0) || 1;
  }

  draw(voltages) {
    const { canvas, model } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "12px system-ui, sans-serif";

    const known = voltages.filter((v) => v != null);
    const low = known.reduce((a, v) => Math.min(a, v - 0.01), model.band_pu[0] - 0.02);
    const high = known.reduce((a, v) => Math.max(a, v + 0.01), model.band_pu[1] + 0.02);
    const across = width - MARGIN.left - MARGIN.right;
    const down = height - MARGIN.top - MARGIN.bottom;
    const y = (v) => MARGIN.top + ((high - v) / (high - low)) * down;
    const at = (bus) => [
      MARGIN.left + 8 + (model.bus.distance_pu[bus] / this.farthest) * (across - 16),
      y(voltages[bus]),
    ];

    this.drawScale(pen, y, low, high, across);
    if (known.length === 0) return;
    pen.strokeStyle = colour("line");
    pen.lineWidth = 1.4;
    pen.beginPath();
    for (const [from, to] of this.branches) {
      if (voltages[from] == null || voltages[to] == null) continue;
      pen.moveTo(...at(from));
      pen.lineTo(...at(to));
    }
    pen.stroke();
    this.drawMarks(pen, at, voltages);
  }

  drawScale(pen, y, low, high, across) {
    const [floor, ceiling] = this.model.band_pu;
    pen.fillStyle = colour("band");
    pen.fillRect(MARGIN.left, y(ceiling), across, y(floor) - y(ceiling));
    const spacing = [0.01, 0.025, 0.05, 0.1, 0.25].find((each) => (high - low) / each < 9) ?? 0.5;
    pen.textAlign = "right";
    pen.textBaseline = "middle";
    for (let v = Math.ceil(low / spacing) * spacing; v <= high; v += spacing) {
      pen.fillStyle = colour("rule");
      pen.fillRect(MARGIN.left, Math.round(y(v)), across, 1);
      pen.fillStyle = colour("muted");
      pen.fillText(v.toFixed(3), MARGIN.left - 4, y(v));
    }
    for (const limit of [floor, ceiling]) pen.fillRect(MARGIN.left, Math.round(y(limit)), across, 1);
  }

  drawMarks(pen, at, voltages) {
    const [line, alarm, sun, text] = ["line", "alarm", "sun", "text"].map(colour);
    const dot = (bus, radius, fill) => {
      pen.fillStyle = fill;
      pen.beginPath();
      pen.arc(...at(bus), radius, 0, 2 * Math.PI);
      pen.fill();
    };
    const named = this.plantBuses.length <= MOST_NAMED_PLANTS;
    pen.textAlign = "center";
    this.plantBuses.forEach((bus, k) => {
      if (voltages[bus] == null) return;
      dot(bus, named ? 6 : 2.5, sun);
      pen.fillStyle = text;
      if (named) pen.fillText(this.model.pv.id[k], at(bus)[0], at(bus)[1] - 15);
    });
    voltages.forEach((v, bus) => {
      if (outOfBand(v, this.model)) dot(bus, 3.5, alarm);
      else if (v != null && voltages.length <= MOST_MARKED_BUSES) dot(bus, 2.2, line);
    });
  }
}
