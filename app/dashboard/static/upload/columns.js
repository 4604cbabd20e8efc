// Which of a file's columns are the key, the amount, the time and the group.
//
// For a new sketch these choices also decide whether it has a window, groups or fields. For an
// existing one, its settings decide which of them are asked for.

import { checkbox, field, input, options, setInUse } from "../lib/controls.js";
import { h } from "../lib/dom.js";
import { LABELS } from "./reading.js";

const MOST_PARTS = 10; // As many as a sketch may have fields.

export function columnPicker() {
  const parts = Array.from({ length: MOST_PARTS }, chooser);
  const roles = { delta: chooser(), factor: chooser(), time: chooser(), by: chooser() };
  const asFields = input({ type: "checkbox" });
  const fieldsChoice = h(
    "fieldset",
    checkbox("Make the key’s parts fields: rank each alone, and explain spikes", asFields),
  );
  const choosers = [...parts, ...Object.values(roles)].map(({ element }) => element);
  const pickers = h("fieldset", { oninput: showNeeded }, h("div.grid", choosers), fieldsChoice);
  const lines = h(
    "p.note",
    { hidden: true },
    "Each line is a key, and counts 1. If this is a table, set its format below.",
  );
  setInUse(pickers, false);
  let settings; // Those of the existing sketch, if the file is for one.

  /** `earlier` is what `chosen` gave for the first file of the existing sketch. */
  function offer({ format, columns }, existing, earlier = {}) {
    settings = existing;
    const isPlain = format === "lines" && !columns.length;
    lines.hidden = !isPlain;
    setInUse(pickers, !isPlain);
    if (isPlain) return;
    const named = (...names) => columns.find((name) => names.includes(name.toLowerCase()));
    parts.forEach((part, at) => {
      const name = settings?.fields?.[at];
      const label = name ?? (at ? `Key, part ${at + 1}` : LABELS.key);
      const usual = name ? named(name.toLowerCase()) : at === 0 && named("key", "index");
      const none = at && !name ? "Nothing" : null;
      part.offer(label, columns, none, [earlier.keys?.[at], usual]);
    });
    // The service takes a column called "delta" unasked, so doing without is then no choice.
    const withoutAmount = named("delta") ? null : "None: 1 per row";
    roles.delta.offer(LABELS.delta, columns, withoutAmount, [earlier.delta, named("delta")]);
    roles.factor.offer("Multiplied by", columns, "Nothing", [earlier.factor]);
    if (settings) {
      roles.time.offer(LABELS.time, columns, null, [earlier.time, named("time")]);
      roles.by.offer(LABELS.by, columns, null, [earlier.by, named("group")]);
    } else {
      roles.time.offer(LABELS.time, columns, "None: all time", []);
      roles.by.offer(LABELS.by, columns, "None: one top", []);
    }
    showNeeded();
  }

  function showNeeded() {
    const fields = settings?.fields;
    parts.forEach(({ element }, at) => {
      setInUse(element, fields ? at < fields.length : at === 0 || parts[at - 1].value());
    });
    setInUse(fieldsChoice, !settings);
    setInUse(roles.factor.element, roles.delta.value());
    setInUse(roles.time.element, !settings || settings.window?.clock === "event");
    setInUse(roles.by.element, settings ? settings.grouped : !asFields.checked);
  }

  /** Names of columns: `keys` is a list, and `delta`, `factor`, `time` and `by` may be null. */
  function chosen() {
    const others = Object.entries(roles).map(([role, { value }]) => [role, value()]);
    const keys = parts.map(({ value }) => value()).filter(Boolean);
    return { keys, ...Object.fromEntries(others) };
  }

  function query() {
    const { keys, delta, factor, time, by } = chosen();
    return { key: keys.join(",") || null, delta: factor ? `${delta}*${factor}` : delta, time, by };
  }

  /** The kind of new sketch that these columns need, as `settingsFields` takes it. */
  function kind() {
    const { keys, time, by } = chosen();
    return { clock: time && "event", grouped: Boolean(by), fields: asFields.checked ? keys : [] };
  }

  return { element: h("div", lines, pickers), offer, chosen, query, kind };
}

/** A list of the columns or, where they are not known, a box to type one in. */
function chooser() {
  const element = h("fieldset", { oninput: () => (picked = control.value) });
  let control = input();
  let picked; // The user's own choice, which outlasts a change of the columns on offer.

  /** With a label for `none`, the column is optional. The first of `likely` to exist is chosen. */
  function offer(label, columns, none, likely) {
    const choices = [["", none ?? "Choose…"], ...columns.map((name) => [name, name])];
    const isOffered = (name) => !columns.length || columns.includes(name) || (name === "" && none);
    const choice = [picked, ...likely.filter(Boolean), control.value].find(
      (name) => name != null && isOffered(name),
    );
    control = columns.length
      ? h("select", { required: !none }, options(choices))
      : input({ placeholder: none ?? "Its name or number" });
    control.value = choice ?? "";
    element.replaceChildren(field(label, control));
  }

  const value = () => (element.matches(":enabled") && control.value) || null;
  return { element, offer, value };
}
