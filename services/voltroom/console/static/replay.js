// Recorded runs: the list of them, and one of them under a slider, perhaps over another.

import { request, showControls, toast } from "./actions.js";
import { amount, byId, duration, element, link, perUnit, write } from "./display.js";
import { Room, uncontrolledDay } from "./room.js";
import { atRows, extended, rowsAt } from "./trends.js";

const DAY_S = 86_400;
const PLAY_EVERY_MS = 80;
const PLAY_FRAMES = 600; // a long run is played in strides

const runPath = (run) => `api/runs/${encodeURIComponent(run)}`;

export async function showRuns() {
  const { runs } = await request("api/runs");
  write(byId("condition"), `${runs.length} recorded run${runs.length === 1 ? "" : "s"}`, "chip");
  const headings = ["Run", "Feeder", "Controller", "Day", "Steps", "Lowest pu", "Highest pu", "Out of band", "Lost kWh", "Curtailed kWh"];
  const rows = runs.toReversed().map(({ run, feeder, controller, start, steps, summary }) => {
    const totals = summary
      ? [perUnit(summary.v_min_pu), perUnit(summary.v_max_pu), duration(summary.out_of_band_s), amount(summary.loss_kwh), amount(summary.curtailed_kwh)]
      : ["", "", "not ended", "", ""];
    const cells = [link({ run }, "", run), feeder, controller, String(start ?? "").slice(0, 10), amount(steps), ...totals];
    return element("tr", "", ...cells.map((cell) => element("td", "", cell)));
  });
  const table = element("table", "", element("thead", "", element("tr", "", ...headings.map((each) => element("th", "", each)))), element("tbody", "", ...rows));
  const title = element("div", "bar", element("h2", "", "Recorded runs", element("small", "", "open one to scrub through it, or to lay it over another")));
  byId("runs").append(element("section", "panel", title, runs.length ? element("div", "scrolls", table) : element("p", "empty", "Nothing is recorded yet.")));
}

async function load(run) {
  const recording = await request(runPath(run));
  return { ...recording, trend: extended(null, recording.trend), uncontrolled_trend: extended(null, recording.uncontrolled_trend) };
}

// The other run's row at the same time of day as each of this run's.
function aligned(own, other) {
  const midnight = ({ trend, model: { utc_offset_s = 0 } }) => DAY_S * Math.floor((trend.time_s[0] + utc_offset_s) / DAY_S) - utc_offset_s;
  return rowsAt(own.trend.time_s, other.trend.time_s, midnight(own) - midnight(other));
}

export async function showReplay(wanted, against) {
  const [own, other, { runs }] = await Promise.all([load(wanted), against && load(against), request("api/runs")]);
  const rows = other && aligned(own, other);
  const otherTrend = other && atRows(other.trend, rows);
  const slider = Object.assign(byId("scrub"), { min: own.first_step, max: own.last_step, value: own.first_step });
  let [shown, modelStep, isFetching, player] = [null, -1, false, null];
  const room = new Room(() => shown);

  async function otherAt({ step, figures, bus }) {
    const row = own.trend.step.findLastIndex((each) => each <= step);
    const ghost = { name: `${other.model.controller.name}, ${other.model.run}`, shortName: "other run", trend: otherTrend };
    if (!(rows[row] >= 0)) return ghost;
    const stepsOn = Math.round((figures.time_s - own.trend.time_s[row]) / other.model.step_s);
    const { state } = await request(`${runPath(against)}/steps/${other.trend.step[rows[row]] + Math.max(stepsOn, 0)}?model_step=0`);
    return { ...ghost, totals: state.totals, v_pu: state.bus.v_pu.length === bus.v_pu.length ? state.bus.v_pu : null };
  }

  // One request at a time: a fast drag skips the steps in between.
  async function seek() {
    if (isFetching) return;
    isFetching = true;
    try {
      for (let step = null; step !== slider.value;) {
        step = slider.value;
        const { state, alarms, model, model_step } = await request(`${runPath(own.model.run)}/steps/${step}?model_step=${modelStep}`);
        const ghost = other ? await otherAt(state) : uncontrolledDay({ ...own, state });
        if (model) room.useModel(model);
        modelStep = model_step;
        const events = own.events.filter((event) => event.step <= state.step).slice(-200);
        shown = { state, alarms, ghost, events, trend: own.trend, isReplay: true };
        room.paintSoon();
      }
    } catch (error) {
      toast(error.message, true);
    }
    isFetching = false;
  }

  function togglePlay() {
    if (!player && slider.value === slider.max) slider.value = slider.min;
    player = player ? clearInterval(player) : setInterval(() => {
      slider.valueAsNumber += Math.ceil((own.last_step - own.first_step) / PLAY_FRAMES);
      seek();
      if (slider.value === slider.max) togglePlay();
    }, PLAY_EVERY_MS);
    write(byId("play"), player ? "Stop" : "Play");
  }

  const others = runs.toReversed().filter(({ run }) => run !== own.model.run);
  byId("against").append(new Option("the day without control", ""), ...others.map(({ run, feeder, controller }) => (
    new Option(`${feeder}, ${controller}, ${run}`, run, false, run === other?.model?.run))));
  byId("against").onchange = ({ target }) => (location.search = new URLSearchParams({ run: own.model.run, ...(target.value && { against: target.value }) }));
  byId("play").onclick = togglePlay;
  slider.oninput = seek;
  showControls({ isRunning: false });
  write(byId("condition"), `Replay of ${own.model.name}, ${own.model.controller.name}`, "chip");
  write(byId("services"), `Run ${own.model.run}`);
  await seek();
}
