// Showing keys so that different keys look different.

import { h } from "./dom.js";
import { link } from "./view.js";

/** Characters that draw nothing, break the line or reorder their neighbours. */
export const UNSEEN = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\u00a0]/gu;
const MARKED = new RegExp(`(${UNSEEN.source}|^ | $)`, "u");

export function identity({ key, fingerprint }) {
  return key === null ? `#${fingerprint}` : `=${key}`;
}

export function keyLabel({ key, fingerprint }) {
  if (key === null) return h("span.key", h("span.tag", "name not kept"), ` ${fingerprint}`);
  if (key === "") return h("span.key", h("span.tag", "empty key"));
  // Splitting on a group leaves the matches at the odd places.
  const parts = key.split(MARKED).map((part, place) => (place % 2 ? codePoint(part) : part));
  return h("bdi.key", { title: key }, parts);
}

/** A label that selects its key. A nameless key cannot be asked for, so it is no link. */
export function keyLink(item) {
  return item.key === null
    ? keyLabel(item)
    : link((view) => ({ ...view, key: item.key }), keyLabel(item));
}

function codePoint(character) {
  const hex = character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0");
  return h("span.tag", `U+${hex}`);
}
