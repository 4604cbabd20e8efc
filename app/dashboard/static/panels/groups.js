// The groups of a grouped sketch, largest first, to search and to choose from.

import { errorLine, input, panel } from "../lib/controls.js";
import { h, keyedList, setAttribute, setText, showText } from "../lib/dom.js";
import { amount, count } from "../lib/format.js";
import { keyLabel, textLabel } from "../lib/keys.js";
import { link } from "../lib/view.js";

const MOST_GROUPS = 100;

export function groupsPanel({ decimals }, onsearch) {
  const search = input({
    type: "search",
    placeholder: "Search",
    "aria-label": "Search groups",
    oninput: onsearch,
  });
  const all = choice(null, h("span.key", "All groups"));
  const list = h("ol");
  const showRows = keyedList(
    list,
    ({ group }) => group,
    (top) => row(top, decimals),
  );
  const summary = h("p.note", { role: "status" }, "Loading…");
  const error = errorLine();

  /** A limit of 0 asks for the groups' totals without their keys. */
  const query = () => ({ limit: 0, count: MOST_GROUPS, search: search.value || null });

  function show({ answer, problem }, chosen) {
    const groups = answer?.groups ?? [];
    const largest = Math.max(...groups.map(({ total }) => Math.abs(total)));
    showRows(groups, { chosen, largest });
    setAttribute(all, "aria-current", chosen === null && "true");
    showText(error, problem?.message);
    showText(summary, answer && summarise(groups.length, answer.count, Boolean(search.value)));
  }

  const element = panel("Groups", search, error, h("div.groups", all, list), summary);
  return { element, query, show };
}

export function groupLabel(group) {
  return group === "" ? textLabel(group, "empty group") : keyLabel({ key: group });
}

/** The key on show is left behind, since another group has other keys. */
function choice(group, ...children) {
  return link((view) => ({ ...view, group, key: null }), ...children);
}

function row({ group }, decimals) {
  const total = h("span.total");
  const anchor = choice(group, groupLabel(group), total);
  function update(top, _, { chosen, largest }) {
    setAttribute(anchor, "aria-current", group === chosen && "true");
    anchor.style.setProperty("--share", Math.abs(top.total) / (largest || 1));
    anchor.classList.toggle("negative", top.total < 0);
    total.classList.toggle("negative", top.total < 0);
    setText(total, top.total === null ? "" : amount(top.total, decimals));
  }
  return { element: h("li", anchor), update };
}

function summarise(listed, found, searching) {
  if (!found) return searching ? "No group’s name contains that." : "No groups here.";
  const groups = count(found, searching ? "matching group" : "group");
  return listed < found ? `The largest ${amount(listed)} of ${groups}.` : `${groups}.`;
}
