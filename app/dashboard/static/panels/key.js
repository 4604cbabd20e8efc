// One key: its total over the range, and in a windowed sketch its history.

import { errorLine, input, panel } from "../lib/controls.js";
import { h, say, setText } from "../lib/dom.js";
import { amount, interval } from "../lib/format.js";
import { keyLabel } from "../lib/keys.js";
import { currentView, go } from "../lib/view.js";
import { historyChart } from "./history.js";

export function keyPanel({ decimals, window }) {
  const wanted = input({
    type: "search",
    placeholder: "Look up a key",
    "aria-label": "Look up a key",
  });
  const onsubmit = (event) => {
    event.preventDefault();
    go({ ...currentView(), key: wanted.value || null });
  };
  const [name, total, bounds] = [h("div.name"), h("strong.total"), h("span.note")];
  const chart = window && historyChart(decimals, window.zone);
  const figure = h("div.figure", name, h("div.reading", total, bounds));
  const body = h("div", { hidden: true }, figure, chart?.element);
  const empty = h("p.empty", "Pick a key from the list, or look one up.");
  const error = errorLine();
  let shown;

  /** Both replies are absent when there is no key to show. */
  function show(estimate, history) {
    const problem = estimate?.problem ?? history?.problem;
    say(error, problem?.message);
    empty.hidden = Boolean(estimate);
    body.hidden = Boolean(!estimate || problem);
    if (body.hidden) return;
    const [item] = estimate.answer.items;
    if (item.key !== shown) name.replaceChildren(keyLabel(item));
    shown = item.key;
    total.classList.toggle("negative", item.estimate < 0);
    setText(total, amount(item.estimate, decimals));
    setText(bounds, interval(item, decimals));
    chart?.show(history.answer.panes, estimate.answer.range);
  }

  const search = h("form", { role: "search", onsubmit }, wanted);
  return { element: panel(window ? "Key history" : "Key total", search, error, body, empty), show };
}
