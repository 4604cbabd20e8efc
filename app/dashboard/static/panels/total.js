// A window's total over time. Dragging over the chart chooses a range.

import { errorLine, panel } from "../lib/controls.js";
import { h, showText } from "../lib/dom.js";
import { historyChart } from "./history.js";

export function totalPanel({ decimals, fields, window }) {
  const chart = historyChart(decimals, window.zone, "Time");
  const hint = h(
    "p.note",
    `Drag over a spike to ${fields ? "see its causes" : "choose its range"}`,
  );
  const error = errorLine();

  /** All that is kept is drawn, whatever the `range`, so that another can be chosen. */
  function show({ answer, problem }, range) {
    showText(error, problem?.message);
    const panes = answer?.panes ?? [];
    chart.show(panes, range?.from ? range : answer?.range, answer?.range);
    hint.hidden = !panes.length;
  }

  return { element: panel("Total over time", hint, error, chart.element), show };
}
