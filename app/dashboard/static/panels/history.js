// A total pane by pane, as columns. Panes outside the range are faint, and a drag chooses another.

import { scale } from "../lib/bars.js";
import { displayedTime } from "../lib/clock.js";
import { h, setAttribute, setText } from "../lib/dom.js";
import { amount, interval, rangeEnds, rangeText } from "../lib/format.js";
import { currentView, go } from "../lib/view.js";

const LAYERS = ["cursor", "grid", "up.faint", "down.faint", "up", "down", "bounds", "zero"];
const FEWEST_PANES = 14;
const RANGES_AROUND = 4;
const DRAG_PIXELS = 4;

export function historyChart(decimals, zone, label = "Pane") {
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
    "aria-label": label,
    oninput,
    onkeydown,
    onpointerdown,
    onpointermove,
    onpointerup,
    onpointercancel: endDrag,
  });
  const [first, middle, last] = [h("span"), h("time.middle"), h("span")];
  const [when, value] = [h("span"), h("strong")];
  const axis = h("div.levels");
  const element = h(
    "div.history",
    h("p.readout", when, value),
    axis,
    h("div.columns", svg, slider),
    h("p.ticks", first, middle, last),
  );
  let panes = [];
  let picked = null; // The start of the pane being read out; by default the newest.
  let drag = null; // Where the pointer went down, and the pane there.

  function oninput() {
    pick(slider.valueAsNumber);
  }

  function indexAt({ clientX }) {
    const { left, width } = slider.getBoundingClientRect();
    const index = Math.floor(((clientX - left) / width) * panes.length);
    return Math.min(Math.max(index, 0), panes.length - 1);
  }

  /** Enter chooses the pane that is being read out, and with Shift extends the range to it. */
  function onkeydown({ key, shiftKey }) {
    const { from, to } = currentView();
    const pane = panes[slider.valueAsNumber];
    if (key === "Enter") choose(shiftKey && from && to ? { from, to } : pane, pane);
  }

  function onpointerdown(event) {
    if (event.button === 0) drag = { x: event.clientX, pane: panes[indexAt(event)] };
  }

  function onpointermove(event) {
    pick(indexAt(event));
  }

  function onpointerup(event) {
    if (drag && Math.abs(event.clientX - drag.x) >= DRAG_PIXELS)
      choose(drag.pane, panes[indexAt(event)]);
    endDrag();
  }

  function endDrag() {
    drag = null;
    readOut();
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
    const anchor = drag
      ? Math.max(
          0,
          panes.findIndex(({ from }) => from === drag.pane.from),
        )
      : index;
    const width = Math.abs(index - anchor) + 1;
    paths.cursor.setAttribute("d", `M${Math.min(index, anchor)} 0h${width}v1h-${width}z`);
    setText(when, rangeText(pane, zone));
    setText(value, `${amount(pane.estimate, decimals)} (${interval(pane, decimals)})`);
    setAttribute(slider, "aria-valuetext", `${when.textContent}: ${value.textContent}`);
  }

  /** The panes near `around` are drawn. */
  function show(all, range, around = range) {
    panes = all.length ? panesToDraw(all, around) : [];
    element.hidden = !panes.length;
    if (!panes.length) return;
    svg.setAttribute("viewBox", `0 0 ${panes.length} 1`);
    slider.max = panes.length - 1;
    for (const [layer, path] of Object.entries(outlines(panes, range))) {
      paths[layer].setAttribute("d", path);
    }
    const [start, end] = rangeEnds({ from: panes[0].from, to: panes.at(-1).to });
    setText(first, start);
    setText(last, end);
    const half = Math.floor(panes.length / 2);
    setText(
      middle,
      start.length > 10 ? displayedTime(panes[half].from).slice(11, start.length) : "",
    );
    middle.style.left = `${(100 * half) / panes.length}%`;
    const place = scale(panes);
    const marks = levels(panes, decimals).map((level) => [level, 1 - place(level)]);
    paths.grid.setAttribute("d", marks.map(([, y]) => `M0 ${y}H${panes.length}`).join(""));
    axis.replaceChildren(...marks.map(([level, y]) => mark(level, y)));
    readOut();
  }

  return { element, show };
}

/** Go to the range that covers both of these. */
function choose(...ranges) {
  const times = ranges.flatMap(({ from, to }) => [from, to]);
  times.sort((one, other) => Date.parse(one) - Date.parse(other));
  go({ ...currentView(), last: null, from: times[0], to: times.at(-1) });
}

/** Up to five round totals for the axis, zero among them. */
function levels(panes, decimals) {
  const totals = panes.map(({ estimate }) => Number(estimate));
  const [low, high] = [Math.min(0, ...totals), Math.max(0, ...totals)];
  const rough = Math.max((high - low) / 4, 10 ** -decimals);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const [first, last] = [Math.ceil(low / step), Math.floor(high / step)];
  return Array.from({ length: last - first + 1 }, (_, at) => (first + at) * step);
}

function mark(level, y) {
  const digits = { notation: "compact", maximumSignificantDigits: 3 };
  const element = h("span", level.toLocaleString("en", digits).replace("-", "−"));
  element.style.top = `${100 * y}%`;
  return element;
}

/** Neither a short range nor a short run of data should be a sliver of a long window. */
function panesToDraw(panes, range) {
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
