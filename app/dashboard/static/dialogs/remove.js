// Deleting a sketch, after asking.

import { request, sketchPath } from "../lib/api.js";
import { modal } from "../lib/controls.js";
import { h } from "../lib/dom.js";

/** Cancel is the first control, so it has the focus and a stray Enter deletes nothing. */
export function openRemove(name, onremoved) {
  async function action() {
    await request({ method: "DELETE", path: sketchPath(name) });
    onremoved();
  }
  const text = h(
    "p",
    "The counts of ",
    h("strong", name),
    " will be gone for everyone. This cannot be undone.",
  );
  modal(
    { title: "Delete this sketch?", submit: "Delete sketch", kind: "danger", action },
    text,
  ).classList.add("narrow");
}
