// Draws the one-line diagram. Detail comes with room: lines first, then buses, arrows and names.

import { Batches, LabelSpace, busMark, colour, disc, fill, grade, gradeColour, polyline, stroke, surface } from "./canvas.js";
import { nameBuses, nameDevices, nameExtremes } from "./diagram_names.js";
import { clamp, extent, known } from "./display.js";
import { flowOf, same } from "./network.js";
import { placeShunts } from "./stems.js";
import { drawSource, drawSymbol } from "./symbols.js";

const HEAVY_LOADING = 0.9;

// Returns where each device was drawn, for clicks.
export function paintDiagram(canvas, view, layout, screen) {
  const { pen, width, height } = surface(canvas);
  const { model } = view.network;
  const scene = {
    ...view, ...screen, pen, layout, model, width, height,
    levels: view.state.bus.v_pu.map((v) => grade(v, model.band_pu)),
    radius: clamp(screen.pitch * 0.12, 1.5, 5),
    room: new LabelSpace(width, height),
    segments: [],
    sees: (x, y) => x > -40 && x < width + 40 && y > -40 && y < height + 40,
  };
  const inLine = drawEdges(scene);
  const visible = drawBuses(scene);
  const targets = [...inLine, ...placeShunts(scene)];
  const size = clamp(Math.min(screen.pitch * 0.22 + 4.5, 150 / Math.sqrt(targets.length + 1)), 3, 10);
  for (const target of targets) {
    const own = target.device.kind === "plant" && view.network.plants.length <= 30 ? Math.max(size, 6) : size;
    drawSymbol(scene, target, own);
    const half = target.device.kind === "switch" ? own / 2 : own;
    scene.room.reserve(target.x - half, target.y - half, 2 * half, 2 * half);
  }
  drawSelection(scene, targets, size);
  nameExtremes(scene);
  nameDevices(scene, targets, size);
  if (screen.pitch > 20) nameBuses(scene, visible);
  return targets;
}

// The corners of an edge. On the schematic a lateral leaves at a right angle, and a tie bows out.
function route({ x, y, layout }, { from, to }) {
  const [start, end] = [[x[from], y[from]], [x[to], y[to]]];
  if (layout.onMap) return [start, end];
  const { parent } = layout;
  if (parent[to] === from || parent[from] === to) {
    if (start[1] === end[1]) return [start, end];
    return [start, parent[to] === from ? [start[0], end[1]] : [end[0], start[1]], end];
  }
  const [across, down] = [end[0] - start[0], end[1] - start[1]];
  const outwards = (Math.sign(layout.y[from] + layout.y[to]) || 1) * (Math.sign(across) || 1); // away from the trunk
  const bow = outwards * Math.min(0.3, (down ? 16 : 30) / Math.hypot(across, down));
  return Array.from({ length: 17 }, (_, k) => {
    const [along, out] = [k / 16, bow * Math.sin((Math.PI * k) / 16)];
    return [start[0] + along * across - out * down, start[1] + along * down + out * across];
  });
}

function middleOf(points) {
  const level = points.length === 3 ? Number(points[1][1] === points[2][1]) : (points.length - 1) >> 1;
  const [[x0, y0], [x1, y1]] = points.slice(level);
  return { x: (x0 + x1) / 2, y: (y0 + y1) / 2, angle: Math.atan2(y1 - y0, x1 - x0), length: Math.hypot(x1 - x0, y1 - y0) };
}

function drawEdges(scene) {
  const { pen, network, model, state, levels, x, y, width, height, pitch } = scene;
  const [lines, halos, dead, arrows, inLine] = [new Batches(), new Batches(), new Path2D(), new Path2D(), []];
  const netFlows = new Map();
  const [least, most] = extent(state.branch?.p_kw);
  const fullKva = Math.max(-least, most, model.bus.load_kw.reduce((a, b) => a + b, 1));
  const [thinnest, thickest] = [clamp(pitch / 12, 0.8, 1.5), clamp(pitch / 7, 3, 5)];
  for (const edge of network.edges) {
    const { from, to } = edge;
    if (Math.max(x[from], x[to]) < 0 || Math.min(x[from], x[to]) > width) continue;
    if (Math.max(y[from], y[to]) < -30 || Math.min(y[from], y[to]) > height + 30) continue;
    const points = route(scene, edge);
    for (let k = 1; k < points.length && !edge.isTie; k++) scene.segments.push([points[k - 1], points[k]]);
    if (edge.device) inLine.push({ device: edge.device, ...middleOf(points) });
    if (!edge.closed || !known(state.bus.v_pu[from]) || !known(state.bus.v_pu[to])) {
      polyline(points, dead);
      continue;
    }
    const flow = flowOf(edge, model, state);
    const weight = Math.round(8 * Math.sqrt(Math.min((flow?.kva ?? 0) / fullKva, 1)));
    const level = Math.abs(levels[from]) < Math.abs(levels[to]) ? levels[from] : levels[to];
    polyline(points, lines.of((Math.abs(level) * 2 + (level < 0)) * 10 + weight));
    if (flow?.loading > HEAVY_LOADING) polyline(points, halos.of(flow.loading > 1 ? "urgent" : "warning"));
    if (pitch < 14 || edge.device || !(Math.abs(flow?.p) > 1e-4 * fullKva)) continue;
    const middle = middleOf(points);
    if (middle.length <= 20) continue;
    const place = `${middle.x.toFixed()} ${middle.y.toFixed()}`; // on a map, a line's phases share one arrow
    netFlows.set(place, { middle, weight, kw: flow.p + (netFlows.get(place)?.kw ?? 0) });
  }
  for (const { middle, weight, kw } of netFlows.values()) arrowhead(arrows, middle, Math.sign(kw), 3 + weight * 0.3);
  pen.globalAlpha = 0.4;
  for (const [name, path] of halos) stroke(pen, path, colour(name), thickest + 7);
  pen.globalAlpha = 0.75;
  stroke(pen, dead, colour("ghost"), 1, [2, 4]);
  pen.globalAlpha = 1;
  // Trouble is drawn last, so that a sound phase on the same pole does not hide it.
  for (const [key, path] of [...lines].sort(([a], [b]) => a - b)) {
    const [signed, weight] = [Math.floor(key / 10), key % 10];
    stroke(pen, path, gradeColour((signed >> 1) * (signed % 2 ? -1 : 1)), thinnest + ((thickest - thinnest) * weight) / 8);
  }
  stroke(pen, arrows, colour("panel"), 4);
  stroke(pen, arrows, colour("muted"), 1.5);
  return inLine.filter((target) => scene.sees(target.x, target.y));
}

function arrowhead(path, { x, y, angle }, way, size) {
  const [across, down] = [way * size * Math.cos(angle), way * size * Math.sin(angle)];
  const [backX, backY] = [x - across / 2, y - down / 2];
  polyline([[backX - down, backY + across], [x + across / 2, y + down / 2], [backX + down, backY - across]], path);
}

function drawBuses(scene) {
  const { pen, x, y, levels, radius, pitch, state, network, layout } = scene;
  const [marks, dark, visible] = [new Batches(), new Path2D(), []];
  for (let bus = 0; bus < x.length && pitch > 7; bus++) {
    if (!scene.sees(x[bus], y[bus])) continue;
    visible.push(bus);
    if (known(state.bus.v_pu[bus])) busMark(x[bus], y[bus], radius, levels[bus], marks.of(levels[bus]));
    else disc(x[bus], y[bus], radius * 0.8, dark);
  }
  fill(pen, dark, colour("panel"));
  stroke(pen, dark, colour("ghost"));
  for (const [level, path] of [...marks].sort(([a], [b]) => Math.abs(a) - Math.abs(b))) {
    if (radius > 3) stroke(pen, path, colour("panel"), 3);
    fill(pen, path, gradeColour(level));
  }
  drawSource(scene, x[network.source], y[network.source], layout.x[network.source] > layout.middle[0] ? 1 : -1);
  return visible;
}

function drawSelection({ pen, selected, x, y, radius }, targets, size) {
  if (!selected) return;
  const target = targets.find(({ device }) => same(device, selected));
  const ring = target ? disc(target.x, target.y, size + 4.5) : disc(x[selected.bus], y[selected.bus], radius + 5);
  stroke(pen, ring, colour("accent"), 2);
}
