// Picks the view that the address asks for, and gives the page its keys.

import { byId, write } from "./display.js";
import { showLive } from "./live.js";
import { showOverview } from "./overview.js";
import { showReplay, showRuns } from "./replay.js";

const KEYS = { p: "pause", s: "step", a: "acknowledge-all" };

const asked = new URLSearchParams(location.search);
const VIEWS = {
  live: () => showLive(asked.get("feeder")),
  overview: showOverview,
  runs: showRuns,
  replay: () => showReplay(asked.get("run"), asked.get("against")),
};
const view = asked.has("run") ? "replay" : ["overview", "runs"].find((name) => name === asked.get("view")) ?? "live";

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, select, dialog")) return;
  if (event.key === "/") {
    event.preventDefault();
    byId("search").focus();
  } else if (view === "live" && Object.hasOwn(KEYS, event.key) && !byId(KEYS[event.key]).hidden) byId(KEYS[event.key]).click();
});

document.body.dataset.view = view;
byId(view === "replay" ? "to-runs" : `to-${view}`).setAttribute("aria-current", "page");
try {
  await VIEWS[view]();
} catch (error) {
  write(byId("condition"), error.message, "chip warning");
}
