// The page of one sketch: lays out its panels, and hands them the replies to their questions.

import { button } from "../lib/controls.js";
import { h, showText } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { amountName, partNames, settingsPanel, subject } from "./about.js";
import { causesPanel } from "./causes.js";
import { changesPanel } from "./changes.js";
import { fieldPicker } from "./fields.js";
import { groupsPanel } from "./groups.js";
import { keyPanel } from "./key.js";
import { askAll, filledRange, hasTotals } from "./questions.js";
import { rangePicker } from "./range.js";
import { sendPanel } from "./send.js";
import { sourcesPanel } from "./sources.js";
import { topPanel } from "./top.js";
import { totalPanel } from "./total.js";

/** `columns` are those of the file that the sketch was made from, if they are known. */
export function sketchPage(sketch, columns, actions) {
  const { name, settings } = sketch;
  const { window, fields } = settings;
  const top = topPanel(name, settings, amountName(columns), () => reveal(groups.element));
  const key = keyPanel(settings);
  const send = sendPanel(name, settings, actions.refresh);
  const range = window && rangePicker(window);
  const changes = window && changesPanel(settings);
  const groups = settings.grouped && groupsPanel(settings, actions.refresh);
  const total = window && hasTotals(settings) && totalPanel(settings);
  const picker = fields && fieldPicker(settings);
  const causes = window && fields && causesPanel(settings);
  const sources = sourcesPanel();
  const updates = h("span.updates", { title: "Merges are not counted." });
  const stack = h("div.stack", sources.element, key.element, changes?.element, send.element);
  const board = h("div.board", top.element, stack);
  const element = h(
    "div.sketch",
    h(
      "header",
      h("h1", name),
      h(
        "div.actions",
        button("Add a file", actions.chooseFile),
        button("Delete", () => actions.remove(name)),
      ),
      h("p.subject", h("bdi", subject(settings, columns)), updates),
    ),
    range?.element,
    total && h("div.charts", total.element, causes?.element),
    picker?.element,
    groups ? h("div.by-group", groups.element, board) : board,
    settingsPanel(sketch),
  );
  let shown; // The view of the last refresh.

  /** Resolves to whether one of the sketch's sources is stale. */
  async function refresh(description, view, asking) {
    const replies = await askAll(sketch, view, groups?.query(), asking);
    const { answer } = replies.top;
    const names = fields ? [replies.field] : partNames(answer?.items ?? [], columns);
    // With no updates, the sketch may still be full of merges.
    showText(updates, description.updates ? count(description.updates, "update") : null);
    sources.show(replies.sources);
    groups?.show(replies.groups, view.group);
    if (total) total.show(replies.chart, replies.causes?.answer?.range ?? answer?.range);
    causes?.show(replies.causes, view);
    picker?.show(view, replies.field);
    top.show(replies.top, view, { names, selected: replies.key, rows: replies.rows });
    key.show(replies.estimate, replies.history, names);
    changes?.show(replies.risers, replies.fallers);
    range?.show(view, answer, window.retention && filledRange(replies.chart?.answer));
    send.show(fields ?? names, view.group, answer?.range);
    if (shown) revealChange(shown, view);
    shown = view;
    return replies.sources.answer?.sources.some(({ stale }) => stale);
  }

  /** On a phone or below a long list, the effect of a click would otherwise be out of sight. */
  function revealChange(before, after) {
    if (after.key !== null && after.key !== before.key) reveal(key.element);
    else if (after.group !== before.group || after.where !== before.where) reveal(top.element);
  }

  return { element, refresh };
}

function reveal(panel) {
  panel.scrollIntoView({ block: panel.offsetHeight < innerHeight ? "nearest" : "start" });
}
