// What a sketch counts, in the words of its file if those are known, and how it is set up.

import { h } from "../lib/dom.js";
import { amount, count, size } from "../lib/format.js";
import { splitKey } from "../lib/keys.js";

const LIST = new Intl.ListFormat("en-GB");

/** Such as "Quantity by Country and StockCode". `columns` are the file's, if they are known. */
export function subject({ fields, grouped, key_type }, columns) {
  if (!columns?.keys.length) {
    if (fields) return `Totals by ${LIST.format(fields)}`;
    return `Totals by ${key_type} key${grouped ? " in each group" : ""}`;
  }
  const groups = columns.by ? ` in each ${titled(columns.by)}` : "";
  return `${amountName(columns)} by ${LIST.format(fields ?? columns.keys.map(titled))}${groups}`;
}

export function amountName(columns) {
  if (!columns?.keys.length) return "Total";
  return [columns.delta, columns.factor].filter(Boolean).map(titled).join(" × ") || "Rows";
}

/** A name for each part of these keys. Unless all have equally many parts, each counts as one. */
export function partNames(items, columns) {
  const known = columns?.keys.map(titled) ?? [];
  const named = items.filter(({ key }) => key !== null);
  const lengths = new Set(named.map(({ key }) => splitKey(key).length));
  const [length] = lengths.size === 1 ? lengths : [(!lengths.size && known.length) || 1];
  if (length === known.length) return known;
  return length === 1 ? ["Key"] : Array.from({ length }, (_, at) => `Key, part ${at + 1}`);
}

/** The columns of a file with no header have only numbers. */
function titled(column) {
  return /^\d+$/.test(column) ? `Column ${column}` : column;
}

export function settingsPanel({ settings, plan }) {
  const { key_type, k, scheme, shards, spell_bytes, grouped, group_memory, window } = settings;
  const fact = (term, value) => h("div", h("dt", term), h("dd", value));
  const facts = [
    window && fact("Window", `${panes(window)}, ${window.clock} time`),
    window?.zone && fact("Zone", window.zone),
    fact("Key type", key_type),
    spell_bytes && fact("Names always kept up to", count(spell_bytes, "byte")),
    fact("Heavy keys to find (k)", amount(k)),
    fact(
      `Memory${grouped ? " per large group" : window ? " per busy pane" : ""}`,
      size(plan.nbytes),
    ),
    grouped && fact("Limit on all groups", size(group_memory)),
    shards > 1 && fact("Shards", amount(shards)),
    fact("Scheme", scheme),
  ];
  const body = [h("dl.facts", facts), h("p.note", plan.guarantee)];
  return h("details", h("summary", "Settings of this sketch"), body);
}

function panes({ pane, keep, retention }) {
  return retention ? retention.replaceAll(":", " for ").replaceAll(",", ", ") : `${keep} × ${pane}`;
}
