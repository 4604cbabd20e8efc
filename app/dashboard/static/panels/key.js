// One key: its total over the range, and in a windowed sketch its history.

import { errorLine, panel } from "../lib/controls.js";
import { h, setText, showText } from "../lib/dom.js";
import { amount, interval } from "../lib/format.js";
import { joinKey, keyBoxes, keyLabel } from "../lib/keys.js";
import { currentView, go } from "../lib/view.js";
import { historyChart } from "./history.js";

export function keyPanel({ decimals, window }) {
  const wanted = keyBoxes();
  const onsubmit = (event) => {
    event.preventDefault();
    go({ ...currentView(), key: joinKey(wanted.values()) });
  };
  const [name, total, bounds] = [h("div.name"), h("strong.total"), h("span.note")];
  const chart = window && historyChart(decimals, window.zone);
  const figure = h("div.figure", name, h("div.reading", total, bounds));
  const body = h("div", { hidden: true }, figure, chart?.element);
  const error = errorLine();
  let shown;

  /** Both replies are absent when there is no key to show. `names` are those of a key's parts. */
  function show(estimate, history, names) {
    wanted.show(names);
    const problem = estimate?.problem ?? history?.problem;
    showText(error, problem?.message);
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

  const lookUp = h("button.button", "Look up");
  const search = h("form.row", { role: "search", onsubmit }, wanted.element, lookUp);
  const title = window ? "Key history" : "Key total";
  return { element: panel(title, null, error, body, search), show };
}
