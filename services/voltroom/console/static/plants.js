// The table of plants, with a gauge each for P and Q.

import { amount, element, outOfBand, perUnit } from "./display.js";

const percent = (share) => `${100 * Math.min(Math.max(share || 0, 0), 1)}%`;

export class PlantTable {
  constructor(body, model) {
    this.model = model;
    this.rows = model.pv.id.map((id, k) => {
      const [v, sun, p, q] = [0, 1, 2, 3].map(() => element("td"));
      const [pBar, available, qBar] = ["p", "available", "q"].map((name) => element("i", name));
      const gauge = (...bars) => element("td", "gauge", element("div", "", ...bars));
      const row = element(
        "tr", "", element("td", "", id), element("td", "", model.pv.bus[k]), v, sun,
        p, gauge(available, pBar), q, gauge(qBar, element("i", "zero")),
      );
      return { row, v, sun, p, q, pBar, available, qBar };
    });
    body.replaceChildren(...this.rows.map(({ row }) => row));
  }

  show(pv) {
    const { rated_kw: ratedKw, rated_kva: ratedKva } = this.model.pv;
    this.rows.forEach((cells, k) => {
      cells.v.textContent = perUnit(pv.v_pu[k]);
      cells.v.className = outOfBand(pv.v_pu[k], this.model) ? "alarm" : "";
      cells.sun.textContent = amount(pv.irradiance_w_m2[k]);
      cells.p.textContent = amount(pv.p_kw[k]);
      cells.q.textContent = amount(pv.q_kvar[k]);
      Object.assign(cells.pBar.style, { left: 0, width: percent(pv.p_kw[k] / ratedKw[k]) });
      Object.assign(cells.available.style, { left: 0, width: percent(pv.available_kw[k] / ratedKw[k]) });
      const half = pv.q_kvar[k] / ratedKva[k] / 2;
      Object.assign(cells.qBar.style, {
        left: percent(0.5 + Math.min(half, 0)),
        width: percent(Math.abs(half)),
      });
    });
  }
}
