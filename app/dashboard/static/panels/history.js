// A key's total pane by pane, as columns. Panes outside the chosen range are faint.

import { scale } from "../lib/bars.js";
import { h, setAttribute, setText } from "../lib/dom.js";
import { amount, ends, interval, span } from "../lib/format.js";

const LAYERS = ["cursor", "up.faint", "down.faint", "up", "down", "bounds", "zero"];
const FEWEST_PANES = 14;
const RANGES_AROUND = 4;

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
    panes = worthDrawing(all, range);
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

/** Neither a short range nor a short run of data should be a sliver of a long window. */
function worthDrawing(panes, range) {
  const [first, last] = extent(panes, (pane) => inside(pane, range)) ?? [0, panes.length];
  const margin = Math.max(RANGES_AROUND * (last - first), FEWEST_PANES - 1);
  const near = panes.slice(Math.max(0, first - margin), last + margin);
  const [start, stop] = extent(near, ({ estimate }) => Number(estimate)) ?? [0, near.length];
  // Empty panes after the data show that it has stopped, and a chosen range stays in view.
  const chosen = last - first < panes.length && extent(near, (pane) => inside(pane, range));
  const [from, to] = chosen || [start, stop];
  const end = Math.min(near.length, Math.max(to, stop + Math.max(stop - start, FEWEST_PANES)));
  return near.slice(Math.max(0, Math.min(start, from, end - FEWEST_PANES)), end);
}

/** From the first pane that passes to just after the last, if any does. */
function extent(panes, passes) {
  return panes.some(passes) ? [panes.findIndex(passes), panes.findLastIndex(passes) + 1] : null;
}

function inside({ from }, range) {
  return Date.parse(from) >= Date.parse(range.from) && Date.parse(from) < Date.parse(range.to);
}

/** Path data by layer, with panes one unit wide in a plot one unit high. */
function outlines(panes, range) {
  const place = scale(panes);
  const y = (total) => 1 - place(total);
  const paths = Object.fromEntries(LAYERS.map((layer) => [layer, ""]));
  panes.forEach(({ from, estimate, lower, upper }, x) => {
    const layer = `${estimate < 0 ? "down" : "up"}${inside({ from }, range) ? "" : ".faint"}`;
    paths[layer] += `M${x + 0.12} ${y(0)}V${y(estimate)}h0.76V${y(0)}z`;
    if (lower !== upper) paths.bounds += `M${x + 0.5} ${y(lower)}V${y(upper)}`;
  });
  paths.zero = `M0 ${y(0)}H${panes.length}`;
  return paths;
}
