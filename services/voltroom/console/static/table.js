// Tables that are updated in place, so that focus and clicks survive each new state.

import { button, clamp, element, rebuild, write } from "./display.js";

// A cell is text, [text, class], {label, press, className}, or {gauge: [[from, to, colour], …]}.
export function fillTable(table, headings, rows) {
  rebuild(table, [headings, rows[0]?.length], () => {
    const head = element("tr", "", ...headings.map((heading) => element("th", "", heading)));
    return [element("thead", "", ...(headings.length ? [head] : [])), element("tbody")];
  });
  const body = table.tBodies[0];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, r) => {
    const row = body.rows[r] ?? body.insertRow();
    cells.forEach((cell, c) => fillCell(row.cells[c] ?? row.insertCell(), cell));
  });
}

function fillCell(node, cell) {
  if (cell?.gauge) {
    const gauge = node.querySelector(".gauge") ?? element("div", "gauge", ...cell.gauge.map(() => element("i")));
    if (!gauge.parentNode) node.replaceChildren(gauge);
    cell.gauge.forEach(([from, to, ink], k) => {
      const [start, end] = [Math.min(from, to), Math.max(from, to)].map((share) => 100 * clamp(share || 0, 0, 1));
      Object.assign(gauge.children[k].style, { left: `${start}%`, right: `${100 - end}%`, background: `var(--${ink})` });
    });
  } else if (cell?.label !== undefined) {
    if (!node.querySelector("button")) node.replaceChildren(button(""));
    write(node.firstChild, cell.label, cell.className ?? "");
    Object.assign(node.firstChild, { onclick: cell.press, disabled: Boolean(cell.disabled) });
  } else {
    const [string, className = ""] = Array.isArray(cell) ? cell : [cell];
    write(node, String(string), className);
  }
}
