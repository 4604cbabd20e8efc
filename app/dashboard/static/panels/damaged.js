// The page of a sketch that can answer nothing.

import { button } from "../lib/controls.js";
import { h } from "../lib/dom.js";

export function damagedPage({ name, damage }, actions) {
  const remove = button("Delete", () => actions.remove(name));
  const header = h("header", h("h1", name), h("div.actions", remove));
  return { element: h("div.sketch", header, h("p.notice.error", { role: "alert" }, damage)) };
}
