// The keys that rose and fell most against the stretch of time before.

import { wallClockMs } from "../lib/clock.js";
import { errorLine, panel } from "../lib/controls.js";
import { h, keyedList, setText, showText } from "../lib/dom.js";
import { amount, duration, interval, rangeText } from "../lib/format.js";
import { identity, keyLink } from "../lib/keys.js";

export function changesPanel({ decimals, window }) {
  const against = h("p.note");
  const warning = h("p.note", { hidden: true });
  const error = errorLine();
  const sides = [side("Risers", decimals), side("Fallers", decimals)];
  const lists = h(
    "div.sides",
    { hidden: true },
    sides.map(({ element }) => element),
  );

  function show(risers, fallers) {
    const problem = risers.problem ?? fallers.problem;
    showText(error, problem?.message);
    showText(warning, risers.answer?.warning ?? fallers.answer?.warning);
    lists.hidden = Boolean(problem);
    if (problem) return showText(against, null);
    sides[0].show(risers.answer.items);
    sides[1].show(fallers.answer.items);
    const { range, previous, notice } = risers.answer;
    if (!range.from) return showText(against, null);
    const length = duration(wallClockMs(range.to) - wallClockMs(range.from));
    showText(against, `${length} against the ${length} before${notice ? ", in whole panes" : ""}`);
    against.title = `${rangeText(range, window.zone)}, against ${rangeText(previous, window.zone)}`;
  }

  return { element: panel("Risers and fallers", against, error, lists, warning), show };
}

function side(title, decimals) {
  const list = h("ol.changes", { "aria-label": title });
  const none = h("p.note", "None.");
  const showRows = keyedList(list, identity, (item) => row(item, decimals));
  function show(items) {
    showRows(items);
    none.hidden = items.length > 0;
  }
  return { element: h("div", h("h3", title), list, none), show };
}

function row(first, decimals) {
  const [change, values] = [h("span.change"), h("span.values")];
  function update(item) {
    change.classList.toggle("negative", item.estimate < 0);
    change.title = interval(item, decimals);
    setText(change, amount(item.estimate, decimals, "exceptZero"));
    setText(values, `${amount(item.before, decimals)} → ${amount(item.after, decimals)}`);
  }
  return { element: h("li", keyLink(first), change, values), update };
}
