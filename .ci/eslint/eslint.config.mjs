// Run from the repository's root, as .ci/run does.

import js from "@eslint/js";
import globals from "globals";

const STATIC = "services/voltroom/console/static";

// These are older than the linter. Every other script is checked.
const OF_RELEASE_0_1_0 = [
  "actions", "alarms", "canvas", "console", "diagram", "diagram_names", "diagram_paint",
  "display", "equipment", "figures", "inspector", "layout", "live", "network", "overview",
  "plant_charts", "profile", "replay", "room", "stability", "stems", "symbols", "table", "theme",
  "trends",
];

export default [
  { ignores: OF_RELEASE_0_1_0.map((name) => `${STATIC}/${name}.js`) },
  js.configs.recommended,
  {
    languageOptions: { globals: { ...globals.browser, uPlot: "readonly" } },
    rules: { eqeqeq: "error", "no-eval": "error", "no-var": "error", "prefer-const": "error" },
  },
];
