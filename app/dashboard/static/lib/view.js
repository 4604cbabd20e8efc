// What is on show lives in the URL, so that it can be reloaded, shared and gone back to.

import { h } from "./dom.js";

const PARTS = "sketch last from to sign limit group field where prefix key".split(" ");
const listeners = [];

/** The current view. A part that is absent is `null`; `group` and `key` may be empty. */
export function currentView() {
  const query = new URLSearchParams(location.search);
  return Object.fromEntries(PARTS.map((part) => [part, query.get(part)]));
}

/** The parameters of a view's range, or nothing under "All". */
export function chosenRange({ last, from, to }) {
  return last || from || to ? { last, from, to } : undefined;
}

export function go(view) {
  if (href(view) !== href(currentView())) history.pushState(null, "", href(view));
  for (const listener of listeners) listener();
}

/** Name the view in the address bar without adding a step to the history. */
export function replaceView(view) {
  history.replaceState(null, "", href(view));
}

export function onViewChange(listener) {
  listeners.push(listener);
  addEventListener("popstate", listener);
}

/** A link to the view that `change` makes of the one that is current when the link is used. */
export function link(change, ...children) {
  const aim = () => (element.href = href(change(currentView())));
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(change(currentView()));
  };
  const element = h("a", { onclick, onfocus: aim, onpointerenter: aim }, ...children);
  aim();
  return element;
}

function href(view) {
  const parts = PARTS.filter((part) => view[part] != null).map((part) => [part, view[part]]);
  return parts.length ? `?${new URLSearchParams(parts)}` : "./";
}
