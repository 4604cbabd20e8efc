// The options for reading a file, under the names that the page gives them.

import { checkbox, field, input, select } from "../lib/controls.js";
import { h } from "../lib/dom.js";

/** By query parameter. The columns are here too, since the service's messages name them. */
export const LABELS = {
  key: "Key column",
  delta: "Amount column",
  time: "Time column",
  by: "Group column",
  where: "Conditions",
  pattern: "Line pattern",
  log_format: "Log format",
  records: "List inside JSON",
  prefix: "IPv4 subnet bits",
  prefix6: "IPv6 subnet bits",
  totals: "Rows of totals",
  header: "Header row",
  delimiter: "Delimiter",
  quote: "Quotes",
  decimal: "Decimal mark",
  date_order: "Date order",
  encoding: "Encoding",
  format: "Format",
  keep_empty: "Count empty keys",
  skip_bad: "Skip bad rows",
};

const PARAMETER = new RegExp(`(?<= )\\?(${Object.keys(LABELS).join("|")})=(?=[ ,.;]|$)`, "g");
const FORMATS = "csv tsv lines json ndjson arrow parquet access fields logfmt debezium".split(" ");
const TABLE_NAME = /\.([ct]sv)(\.(gz|zst|xz|bz2))?$/;

/** A message of the service, with each parameter such as `?skip_bad=` called by its label. */
export function inPageWords(message) {
  return message.replace(PARAMETER, (_, name) => `“${LABELS[name]}”`);
}

export function readingOptions(fileName, onchange) {
  const detected = (choices) => select([["", "Detect"], ...Object.entries(choices)]);
  const bits = (max) => input({ type: "number", min: 0, max, placeholder: "Whole addresses" });
  const controls = {
    where: h("textarea", { rows: 2, spellcheck: "false", placeholder: "One a line: status>=500" }),
    pattern: input({ placeholder: "user=(?P<user>\\w+)" }),
    log_format: input({ placeholder: "As in nginx or Apache" }),
    records: input({ placeholder: "Its field" }),
    prefix: bits(32),
    prefix6: bits(128),
    totals: detected({ skip: "skip", keep: "keep" }),
    header: detected({ true: "yes", false: "no" }),
    delimiter: detected({ ",": ",", ";": ";", "|": "|", tab: "tab", whitespace: "whitespace" }),
    quote: detected({ none: "none, they are text" }),
    decimal: detected({ ".": "point (1.5)", ",": "comma (1,5)" }),
    date_order: detected({ dmy: "day first (dmy)", mdy: "month first (mdy)" }),
    encoding: input({ placeholder: "Detect" }),
    format: detected(Object.fromEntries(FORMATS.map((name) => [name, name]))),
    keep_empty: input({ type: "checkbox" }),
    skip_bad: input({ type: "checkbox" }),
  };
  // The service never sees the file's name, and a table of one column looks like plain lines.
  controls.format.value = TABLE_NAME.exec(fileName.toLowerCase())?.[1] ?? "";
  const labelled = Object.entries(controls).map(([name, control]) =>
    (isCheckbox(control) ? checkbox : field)(LABELS[name], control),
  );
  const element = h(
    "details",
    { onchange },
    h("summary", "Reading options"),
    h("div.grid", labelled),
  );

  function query() {
    const value = (control) => (isCheckbox(control) ? control.checked : control.value) || null;
    const values = Object.entries(controls).map(([name, control]) => [name, value(control)]);
    const where = controls.where.value.split("\n").filter((line) => line.trim());
    return { ...Object.fromEntries(values), where };
  }

  /** Resolves once `onchange` has. */
  function set(name, value) {
    controls[name][isCheckbox(controls[name]) ? "checked" : "value"] = value;
    return onchange();
  }

  /** A button's worth for each option that a message names. Skipping is left to the caller. */
  function fixesFor(message) {
    const named = new Set([...message.matchAll(PARAMETER)].map(([, name]) => name));
    const open = [...named].filter((name) => name in controls && name !== "skip_bad");
    return open.flatMap((name) => fixesWith(name, message));
  }

  function fixesWith(name, message) {
    const [control, label] = [controls[name], LABELS[name]];
    if (isCheckbox(control)) return [{ label, apply: () => set(name, true) }];
    const others = [...(control.options ?? [])].filter(
      ({ value }) => value && value !== control.value,
    );
    const suggested = others.filter(({ value }) => message.includes(`?${name}= to ${value}`));
    const offered = others.length <= 2 ? others : suggested;
    if (offered.length) {
      return offered.map(({ value, text }) => ({
        label: `${label}: ${text}`,
        apply: () => set(name, value),
      }));
    }
    const reveal = () => {
      element.open = true;
      control.focus();
    };
    return [{ label: `${label}…`, apply: reveal, needsInput: true }];
  }

  return { element, query, set, fixesFor };
}

function isCheckbox(control) {
  return control.type === "checkbox";
}
