// Follows the server's stream of frames and hands each part to its panel.

import { amount, byId, element, localTime, outOfBand, perUnit } from "./display.js";
import { PlantTable } from "./plants.js";
import { Profile } from "./profile.js";
import { Trends } from "./trends.js";

const MOST_EVENTS = 200;
const ALARM_TITLES = {
  overvoltage: "Overvoltage",
  undervoltage: "Undervoltage",
  no_solution: "No power-flow solution",
  unsettled: "Curves not settling",
};

let run = null; // the model, its panels and the newest state
let links = null; // the last frame; null while the server is out of reach
let paintAsked = false;

function startRun(model, trendLimit) {
  run?.trends.destroy();
  run = {
    model,
    profile: new Profile(byId("profile"), model),
    plants: new PlantTable(byId("plants"), model),
    trends: new Trends(byId("trends"), model, trendLimit),
  };
  document.title = `${model.name} · Voltroom`;
  byId("events").replaceChildren();
  byId("weather").textContent = `Weather: ${model.weather.description}`;
}

function addEvent(event) {
  const time = localTime(Date.parse(event.time) / 1000, run.model).slice(11);
  const severity = ["alarm", "warning"].includes(event.severity) ? event.severity : "";
  const list = byId("events");
  list.prepend(element("li", severity, element("time", "", time), String(event.message ?? "")));
  if (list.children.length > MOST_EVENTS) list.lastChild.remove();
  if (event.kind === "run_ended" && event.run === run.model.run) run.ended = true;
}

function paintState({ model, state, totals }) {
  const pace = model.speed === "max" ? "lockstep" : `${model.speed}× real time`;
  const slips = model.speed === "max" ? `${state.timeouts} timeouts` : `${state.late_steps} late`;
  byId("clock").textContent = localTime(totals.time_s, model);
  byId("run-facts").textContent = [
    `step ${state.step}${model.steps ? ` of ${model.steps}` : ""}`, pace, slips,
    `controller ${model.controller.name}`, ...(model.weather.synthetic ? ["synthetic clouds"] : []),
  ].join(" · ");
  for (const [id, v] of [["v-max", totals.v_max_pu], ["v-min", totals.v_min_pu]]) {
    byId(id).textContent = perUnit(v);
    byId(id).className = outOfBand(v, model) ? "alarm" : "";
  }
  const figures = {
    irradiance: totals.irradiance_w_m2,
    pv: totals.pv_kw,
    reactive: totals.q_kvar,
    curtailed: state.solved ? totals.available_kw - totals.pv_kw : null,
    load: totals.load_kw,
    losses: totals.loss_kw,
  };
  for (const [id, value] of Object.entries(figures)) byId(id).textContent = amount(value);
  run.profile.draw(state.bus.v_pu);
  run.plants.show(state.pv);
  run.trends.draw();
}

function whyNotLive() {
  if (run?.ended) return "Run ended";
  if (!links) return "No connection to the console";
  if (!links.broker) return "No connection to the broker";
  if (links.services.simulator === "down") return "Simulator is down";
  return run?.state ? null : "Waiting for a simulator";
}

function paintLinks() {
  const stale = whyNotLive();
  const alarms = stale ? [] : run.state.alarms.map((name) => ALARM_TITLES[name] ?? name);
  document.body.classList.toggle("stale", stale !== null);
  byId("condition").textContent = stale ?? (alarms.join(", ") || "In band");
  byId("condition").className = alarms.length ? "alarm" : "";
  if (!links) return;
  const services = Object.entries(links.services).sort();
  byId("services").textContent = services.map((pair) => pair.join(" ")).join(" · ");
  const chooser = byId("feeder");
  const listed = JSON.stringify([links.feeders, run?.model.name]);
  if (chooser.dataset.listed !== listed) {
    chooser.dataset.listed = listed;
    chooser.replaceChildren(...links.feeders.map((name) => new Option(name, name)));
    chooser.value = run?.model.name;
  }
}

function paintSoon() {
  if (paintAsked) return;
  paintAsked = true;
  requestAnimationFrame(() => {
    paintAsked = false;
    if (run?.state) paintState(run);
    paintLinks();
  });
}

const stream = new EventSource(`api/stream${location.search}`);
stream.onmessage = ({ data }) => {
  const frame = JSON.parse(data);
  if (frame.model) startRun(frame.model, frame.trend_limit);
  if (frame.state) {
    Object.assign(run, { state: frame.state, totals: frame.trend.at(-1) });
    run.trends.add(frame.trend);
  }
  frame.events?.forEach(addEvent);
  links = frame;
  paintSoon();
};
stream.onerror = () => {
  links = null;
  paintSoon();
};
byId("feeder").onchange = ({ target }) => {
  location.search = new URLSearchParams({ feeder: target.value });
};
addEventListener("resize", paintSoon);
