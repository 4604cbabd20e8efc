// A key's total in every kept pane, as columns. Panes outside the chosen range are faint.

import { scale } from "../lib/bars.js";
import { h, setAttribute, setText } from "../lib/dom.js";
import { amount, ends, interval, span } from "../lib/format.js";

const LAYERS = ["cursor", "up.faint", "down.faint", "up", "down", "bounds", "zero"];

export function historyChart(decimals, zone) {
  const paths = Object.fromEntries(LAYERS.map((layer) => [layer, h(`path.${layer}`)]));
  const svg = h(
    "svg",
    { preserveAspectRatio: "none", "aria-hidden": "true" },
    Object.values(paths),
  );
  // An unseen slider lies over the columns, which gives them keys, touch and a spoken value.
  const slider = h("input", {
    type: "range",
    min: 0,
    "aria-label": "Pane",
    oninput,
    onpointermove,
  });
  const [first, last, when, value] = [h("span"), h("span"), h("span"), h("strong")];
  const element = h(
    "div.history",
    h("p.readout", when, value),
    h("div.columns", svg, slider),
    h("p.ticks", first, last),
  );
  let panes = [];
  let picked = null; // The start of the pane being read out; by default the newest.

  function oninput() {
    pick(slider.valueAsNumber);
  }

  function onpointermove({ offsetX }) {
    pick(Math.floor((offsetX / slider.clientWidth) * panes.length));
  }

  function pick(index) {
    picked = index < panes.length - 1 ? panes[Math.max(0, index)].from : null;
    readOut();
  }

  function readOut() {
    const found = panes.findIndex((pane) => pane.from === picked);
    const index = found < 0 ? panes.length - 1 : found;
    const pane = panes[index];
    slider.value = index;
    paths.cursor.setAttribute("d", `M${index} 0h1v1h-1z`);
    setText(when, span(pane, zone));
    setText(value, `${amount(pane.estimate, decimals)} (${interval(pane, decimals)})`);
    setAttribute(slider, "aria-valuetext", `${when.textContent}: ${value.textContent}`);
  }

  function show(all, range) {
    panes = all;
    element.hidden = !panes.length;
    if (!panes.length) return;
    svg.setAttribute("viewBox", `0 0 ${panes.length} 1`);
    slider.max = panes.length - 1;
    for (const [layer, path] of Object.entries(outlines(panes, range))) {
      paths[layer].setAttribute("d", path);
    }
    const [start, end] = ends({ from: panes[0].from, to: panes.at(-1).to });
    setText(first, start);
    setText(last, end);
    readOut();
  }

  return { element, show };
}

/** Path data by layer, with panes one unit wide in a plot one unit high. */
function outlines(panes, range) {
  const place = scale(panes);
  const y = (total) => 1 - place(total);
  const paths = Object.fromEntries(LAYERS.map((layer) => [layer, ""]));
  panes.forEach(({ from, estimate, lower, upper }, x) => {
    const inside =
      Date.parse(from) >= Date.parse(range.from) && Date.parse(from) < Date.parse(range.to);
    const layer = `${estimate < 0 ? "down" : "up"}${inside ? "" : ".faint"}`;
    paths[layer] += `M${x + 0.12} ${y(0)}V${y(estimate)}h0.76V${y(0)}z`;
    if (lower !== upper) paths.bounds += `M${x + 0.5} ${y(lower)}V${y(upper)}`;
  });
  paths.zero = `M0 ${y(0)}H${panes.length}`;
  return paths;
}
