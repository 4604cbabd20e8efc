// The heaviest keys, as bars with their error intervals.

import { bar, scale } from "../lib/bars.js";
import { errorLine, panel, select } from "../lib/controls.js";
import { curlBox } from "../lib/curl.js";
import { h, keyedList, say, setText } from "../lib/dom.js";
import { amount, interval } from "../lib/format.js";
import { identity, keyLink } from "../lib/keys.js";
import { currentView, go } from "../lib/view.js";

export function topPanel({ decimals, confidence }) {
  const sign = select([
    ["any", "Either sign"],
    ["positive", "Positive"],
    ["negative", "Negative"],
  ]);
  sign.ariaLabel = "Sign";
  sign.onchange = () => go({ ...currentView(), sign: sign.value === "any" ? null : sign.value });

  const body = h("tbody");
  const showRows = keyedList(body, identity, (item) => row(item, decimals));
  const head = h(
    "tr",
    h("th.rank", "#"),
    h("th.name", "Key"),
    h("td.plot"),
    h("th.total", "Total"),
    h("th.interval", `${Number((100 * confidence).toPrecision(12))}% interval`),
  );
  const table = h("table.top", { hidden: true }, h("thead", head), body);
  const warning = h("p.notice.warning", { role: "status", hidden: true });
  const empty = h("p.empty", "Loading…");
  const noise = h("p.note", { hidden: true });
  const error = errorLine();
  const curl = curlBox();

  function show({ call, answer, problem }, view, selected) {
    const items = answer?.items ?? [];
    if (sign.value !== (view.sign ?? "any")) sign.value = view.sign ?? "any";
    showRows(items, { place: scale(items), selected });
    table.hidden = !items.length;
    say(error, problem?.message);
    say(warning, answer?.warning);
    say(empty, answer && !items.length ? "No key stands out from zero here." : null);
    const floor = answer?.noise && amount(answer.noise, decimals);
    say(noise, floor ? `Keys within ${floor} of zero may be missing from this list.` : null);
    curl.show(call);
  }

  return {
    element: panel("Top keys", sign, error, warning, table, empty, noise, curl.element),
    show,
  };
}

function row(first, decimals) {
  const [rank, total, bounds] = [h("td.rank"), h("td.total"), h("td.interval")];
  const plot = bar();
  const name = h("th.name", { scope: "row" }, keyLink(first));
  const element = h("tr", rank, name, h("td.plot", plot.element), total, bounds);
  function update(item, index, { place, selected }) {
    element.classList.toggle("selected", item.key !== null && item.key === selected);
    total.classList.toggle("negative", item.estimate < 0);
    setText(rank, String(index + 1));
    setText(total, amount(item.estimate, decimals));
    setText(bounds, interval(item, decimals));
    plot.update(item, place);
  }
  return { element, update };
}
