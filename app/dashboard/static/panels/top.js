// The heaviest keys, as bars with their error intervals.

import { bar, scale } from "../lib/bars.js";
import { button, errorLine, panel, select } from "../lib/controls.js";
import { csv } from "../lib/csv.js";
import { curlBox } from "../lib/curl.js";
import { h, keyedList, setText, showText } from "../lib/dom.js";
import { save } from "../lib/files.js";
import { amount, count, interval, percent } from "../lib/format.js";
import { identity, keyLink, splitKey, textLabel } from "../lib/keys.js";
import { currentView, go } from "../lib/view.js";
import { groupLabel } from "./groups.js";

const ROUNDING = 1e-12; // What adding up doubles can cost.
const MORE = 5; // "Show more" lists this many times as many keys.

/** `showGroups` brings the list of groups into view, which on a phone is below this one. */
export function topPanel(name, { decimals, confidence, grouped }, amountName, showGroups) {
  const sign = select([
    ["any", "Either sign"],
    ["positive", "Positive"],
    ["negative", "Negative"],
  ]);
  sign.ariaLabel = "Sign";
  sign.onchange = () => go({ ...currentView(), sign: sign.value === "any" ? null : sign.value });
  let items = [];
  const download = button("Export CSV", () => save(`${name}-top.csv`, csv(items, decimals)));

  const body = h("tbody");
  const head = h("thead");
  const table = h("table.top", { hidden: true }, head, body);
  const more = button("Show more", () => go({ ...currentView(), limit: MORE * items.length }));
  const fewer = button("Show fewer", () => go({ ...currentView(), limit: null }));
  const warning = h("p.notice.warning", { role: "status", hidden: true });
  const empty = h("p.empty", "Loading…");
  const [summary, noise, advice] = [1, 2, 3].map(() => h("p.note", { hidden: true }));
  const scope = grouped && h("p.note.scope");
  const chooseGroup = button("Choose a group", showGroups, "quiet");
  const error = errorLine();
  const curl = curlBox();
  let group;
  let columns;
  let showRows;

  /** Start the table afresh, with a column for each of these parts of a key. */
  function setColumns(names) {
    columns = JSON.stringify(names);
    table.style.setProperty("--parts", names.length);
    head.replaceChildren(
      h(
        "tr",
        h("th.rank", "#"),
        names.map((part) => h("th.name", part)),
        h("td.plot"),
        h("th.total", amountName),
        h("th.share", "Share"),
        h("th.interval", `${Number((100 * confidence).toPrecision(12))}% interval`),
      ),
    );
    body.replaceChildren();
    showRows = keyedList(body, identity, (item) => row(item, names.length, decimals));
  }

  /** `rows` is how many keys were asked for, and `selected` the key that is shown beside them. */
  function show({ call, answer, problem }, view, { names, selected, rows }) {
    if (JSON.stringify(names) !== columns) setColumns(names);
    items = answer?.items ?? [];
    if (grouped && group !== view.group) {
      group = view.group;
      const words = group === null ? ["Over all groups"] : [h("span", "In"), groupLabel(group)];
      scope.replaceChildren(...words, chooseGroup);
    }
    const isFull = items.length > 0 && items.length >= rows;
    more.hidden = !isFull || answer.complete;
    fewer.hidden = view.limit === null;
    download.hidden = !items.length;
    if (sign.value !== (view.sign ?? "any")) sign.value = view.sign ?? "any";
    const whole = answer && hasShares(answer) ? answer.total : null;
    showRows(items, { place: scale(items), selected, whole });
    table.classList.toggle("with-shares", whole !== null);
    table.hidden = !items.length;
    showText(error, problem?.message);
    showText(warning, answer?.warning);
    showText(empty, answer && !items.length ? "No key stands out from zero here." : null);
    showText(
      summary,
      items.length ? summarise(answer, decimals, sign.value, isFull || view.prefix) : null,
    );
    showText(advice, answer?.advice);
    const floor = Number(answer?.noise) && amount(answer.noise, decimals);
    showText(noise, floor ? `Keys within ${floor} of zero may be missing from this list.` : null);
    curl.show(call);
  }

  const tools = h("div.actions", download, sign);
  const notes = [h("div.actions.paging", more, fewer), summary, noise, advice, curl.element];
  return {
    element: panel("Top keys", tools, scope, error, warning, table, empty, ...notes),
    show,
  };
}

/** A share means something only while the listed keys are all parts of the total. */
function hasShares({ items, total }) {
  const sign = Math.sign(total);
  const least = items.reduce((sum, item) => sum + sign * (sign > 0 ? item.lower : item.upper), 0);
  const alike = items.every((item) => Math.sign(item.estimate) === sign);
  return sign !== 0 && alike && least <= sign * total * (1 + ROUNDING);
}

function summarise({ items, total, complete, omitted }, decimals, sign, isCutShort) {
  const sum = total === null ? "" : `Total: ${amount(total, decimals)}. `;
  if (complete) return `${sum}These are all the ${sign === "any" ? "" : `${sign} `}keys.`;
  if (omitted === null) {
    const why = "do not stand out from the noise; a sketch with more memory would list more";
    return `${sum}Lighter keys ${isCutShort ? "are not listed" : why}.`;
  }
  return `${sum}Listed ${amount(items.length)} of ${count(items.length + omitted, "key")}.`;
}

/** A cell for each part of the key, or one across them all if it has no name. */
function nameCells(item, parts) {
  if (parts === 1 || item.key === null) {
    return h("th.name.whole", { scope: "row", colspan: parts }, keyLink(item));
  }
  return splitKey(item.key).map((part, at) => {
    const anchor = keyLink(item, textLabel(part));
    if (at) anchor.tabIndex = -1; // One stop of the Tab key is enough for a row.
    return h("th.name", { scope: "row" }, anchor);
  });
}

function row(first, parts, decimals) {
  const [rank, total, share, bounds] = ["rank", "total", "share", "interval"].map((cell) =>
    h(`td.${cell}`),
  );
  const plot = bar();
  const name = nameCells(first, parts);
  const element = h("tr", rank, name, h("td.plot", plot.element), total, share, bounds);
  function update(item, index, { place, selected, whole }) {
    element.classList.toggle("selected", item.key !== null && item.key === selected);
    total.classList.toggle("negative", item.estimate < 0);
    setText(rank, String(index + 1));
    setText(total, amount(item.estimate, decimals));
    setText(share, whole === null ? "" : percent(item.estimate / whole));
    setText(bounds, interval(item, decimals));
    plot.update(item, place);
  }
  return { element, update };
}
