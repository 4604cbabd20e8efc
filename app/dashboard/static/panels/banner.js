// A message above the page, with at most one thing to do about it.

import { button } from "../lib/controls.js";
import { h, setText } from "../lib/dom.js";

export function banner(kind, role) {
  const text = h("span", { role });
  const action = button("", () => respond());
  const element = h(`div.notice.banner.${kind}`, { hidden: true }, text, action);
  const hide = () => (element.hidden = true);
  let respond;
  function show(message, label = "Dismiss", onclick = hide) {
    element.hidden = false;
    setText(text, message);
    setText(action, label);
    respond = onclick;
  }
  return { element, show, hide };
}
