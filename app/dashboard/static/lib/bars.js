// A bar from zero to an estimate, under a whisker from its lower to its upper bound.

import { h } from "./dom.js";

/** A function from totals to places from 0 to 1, such that zero and all the bounds fit. */
export function scale(items) {
  let [low, high] = [0, 0];
  for (const { lower, upper } of items) {
    low = Math.min(low, Number(lower));
    high = Math.max(high, Number(upper));
  }
  return (value) => (Number(value) - low) / (high - low || 1);
}

export function bar() {
  const [axis, fill, whisker] = ["axis", "fill", "whisker"].map((part) => h(`span.${part}`));
  const element = h("span.bar", { "aria-hidden": "true" }, fill, axis, whisker);
  function update({ estimate, lower, upper }, place) {
    element.classList.toggle("negative", estimate < 0);
    whisker.hidden = lower === upper;
    stretch(axis, place(0), place(0));
    stretch(fill, place(0), place(estimate));
    stretch(whisker, place(lower), place(upper));
  }
  return { element, update };
}

function stretch({ style }, one, other) {
  style.left = `${100 * Math.min(one, other)}%`;
  style.width = `${100 * Math.abs(one - other)}%`;
}
