// The diagram's labels. The most telling ask for a place first, and the rest take what is left.

import { OUT_OF_BAND, busMark, colour, fill, font, gradeColour, shortened, stroke, text } from "./canvas.js";
import { extent, perUnit, power, side } from "./display.js";
import { same } from "./network.js";

const MOST_NAMES = 300;

// Writes lines of text at the first of the places that is free.
function label({ pen, room }, lines, places) {
  const width = Math.max(...lines.map(([string, { px = 10.5, weight }]) => {
    pen.font = font(px, weight);
    return pen.measureText(string).width;
  }));
  const height = 12 * lines.length;
  for (const [x, y, align] of places) {
    const left = x - { left: 0, center: width / 2, right: width }[align];
    if (!room.take(left - 1, y - height / 2, width + 2, height)) continue;
    lines.forEach(([string, style], k) => text(pen, string, x, y - height / 2 + 6.5 + 12 * k, { ...style, align, halo: true }));
    return;
  }
}

export function nameExtremes(scene) {
  const { model, state, x, y, radius, pen, pitch, levels } = scene;
  for (const bus of new Set(extent(state.bus.v_pu).map((v) => state.bus.v_pu.indexOf(v)))) {
    if (bus < 0 || (bus === scene.network.source && !levels[bus])) continue;
    const v = state.bus.v_pu[bus];
    if (pitch <= 20) {
      const mark = busMark(x[bus], y[bus], 3.5, levels[bus]);
      stroke(pen, mark, colour("panel"), 3);
      fill(pen, mark, Math.abs(levels[bus]) === OUT_OF_BAND ? gradeColour(levels[bus]) : colour("ink"));
    }
    const lines = [[shortened(model.bus.id[bus]), {}], [`${perUnit(v)} pu`, { ink: side(v, model) || "ink", weight: 600 }]];
    label(scene, lines, [[x[bus], y[bus] + radius + 16, "center"], [x[bus], y[bus] - radius - 15, "center"], [x[bus] + 9, y[bus], "left"], [x[bus] - 9, y[bus], "right"]]);
    (scene.named ??= new Set()).add(bus);
  }
}

export function nameDevices(scene, targets, size) {
  const { state, pitch, selected } = scene;
  const plants = targets.filter(({ device }) => device.kind === "plant").length;
  for (const { device, x, y } of targets.slice(-MOST_NAMES).sort((a, b) => Boolean(a.device.edge) - Boolean(b.device.edge))) {
    const isPlant = device.kind === "plant";
    if (!same(device, selected) && (isPlant ? plants > 30 && size < 6.5 : pitch < 30 || targets.length > 60)) continue;
    // A switch that is named after its buses says nothing new.
    if (device.kind === "switch" && !same(device, selected) && device.id === `${device.given.from_bus}-${device.given.to_bus}`) continue;
    const lines = [[shortened(device.id), isPlant ? { ink: "ink", weight: 600, px: 11 } : {}]];
    if (isPlant && (pitch > 30 || targets.length < 4)) {
      const status = state.pv.status?.[device.index] ?? "on";
      lines.push(status === "on" ? [`${power(state.pv.p_kw[device.index])} kW`, {}] : [status.replace("_", " "), { ink: "warning" }]);
    } else if (device.kind === "regulator") lines[0][0] = `tap ${state.positions?.[device.position] ?? "–"}`;
    else if (device.kind === "capacitor") lines[0][0] = `${power(device.given.kvar)} kvar`;
    const [gap, over] = [size + 9, size + 2 + 6 * lines.length];
    const beside = [[x + gap, y, "left"], [x - gap, y, "right"]];
    label(scene, lines, device.edge ? [[x, y - over, "center"], [x, y + over, "center"]] : [...beside, [x, y - over - 3, "center"]]);
  }
}

export function nameBuses(scene, buses) {
  const { model, layout, x, y, radius, named } = scene;
  const below = new Set();
  layout.parent.forEach((parent, bus) => parent >= 0 && y[bus] > y[parent] + 1 && below.add(parent));
  for (const bus of buses.slice(0, MOST_NAMES).filter((each) => !named?.has(each))) {
    const under = y[bus] + radius + 10;
    const place = below.has(bus) && !layout.onMap ? [x[bus] - 5, under, "right"] : [x[bus], under, "center"];
    label(scene, [[shortened(model.bus.id[bus]), {}]], [place]);
  }
}
