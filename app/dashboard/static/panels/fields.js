// Which field of a sketch with fields the tops list, and within which value of another.

import { button, checkbox, input } from "../lib/controls.js";
import { h, setText } from "../lib/dom.js";
import { currentView, go } from "../lib/view.js";

export function fieldPicker({ fields }) {
  const choose = (change) => go({ ...currentView(), key: null, ...change });
  const choices = fields.map((field) => button(field, () => choose({ field, prefix: null })));
  const subnets = input({
    type: "checkbox",
    onchange: () => choose({ prefix: subnets.checked ? "any" : null }),
  });
  const value = h("bdi.key");
  const narrowed = h(
    "p.note.scope",
    { hidden: true },
    "Within",
    value,
    button("Show all", () => choose({ where: null })),
  );

  function show(view, chosen) {
    fields.forEach((field, at) => (choices[at].ariaPressed = String(field === chosen)));
    subnets.checked = view.prefix === "any";
    narrowed.hidden = view.where === null;
    setText(value, view.where ?? "");
  }

  const group = h("div.segments", { role: "group", "aria-label": "Field" }, choices);
  const asSubnets = checkbox("Addresses as subnets", subnets);
  return { element: h("div.range", group, narrowed, asSubnets), show };
}
