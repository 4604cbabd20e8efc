// Showing keys so that different keys look different, and typing keys that have several parts.

import { field, input } from "./controls.js";
import { h } from "./dom.js";
import { link } from "./view.js";

/** Characters that draw nothing, break the line or reorder their neighbours. */
export const UNSEEN = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\u00a0]/gu;
const MARKED = new RegExp(`(${UNSEEN.source}|^ | $)`, "u");
const ESCAPE = /\\([\\t])/g;
const MOST_PARTS = 10;

export function identity({ key, fingerprint }) {
  return key === null ? `#${fingerprint}` : `=${key}`;
}

/** The columns of a key are joined by tabs, with any tab or backslash inside them escaped. */
export function joinKey(parts) {
  if (parts.length === 1) return parts[0];
  return parts.map((part) => part.replaceAll("\\", "\\\\").replaceAll("\t", "\\t")).join("\t");
}

/** The parts that `joinKey` makes this key of. */
export function splitKey(key) {
  const unescape = (part) => part.replace(ESCAPE, (_, mark) => (mark === "t" ? "\t" : "\\"));
  const parts = key.split("\t").map(unescape);
  return parts.length <= MOST_PARTS && joinKey(parts) === key ? parts : [key];
}

export function keyLabel({ key, fingerprint }) {
  if (key === null) return h("span.key", h("span.tag", "name not kept"), ` ${fingerprint}`);
  const parts = splitKey(key);
  if (parts.length === 1) return textLabel(key, "empty key");
  const labels = parts.flatMap((part) => [h("span.divider", " "), h("bdi", marked(part))]);
  return h("span.key", labels.slice(1));
}

/** Any text of the user's, such as one part of a key. */
export function textLabel(text, ifEmpty) {
  return h("bdi.key", { title: text }, marked(text, ifEmpty));
}

/** A label that selects its key. A nameless key cannot be asked for, so it is no link. */
export function keyLink(item, label = keyLabel(item)) {
  return item.key === null ? label : link((view) => ({ ...view, key: item.key }), label);
}

/** A box for each part of a key. They are made anew only when `show` is given other names. */
export function keyBoxes() {
  const element = h("div.key-boxes");
  let boxes = [];
  let shown;
  function show(names) {
    if (JSON.stringify(names) === shown) return;
    shown = JSON.stringify(names);
    boxes = names.map(() => input({ required: names.length === 1 }));
    element.replaceChildren(...names.map((name, at) => field(name, boxes[at])));
  }
  return { element, show, values: () => boxes.map(({ value }) => value) };
}

function marked(text, ifEmpty = "empty") {
  if (text === "") return h("span.tag", ifEmpty);
  // Splitting on a group leaves the matches at the odd places.
  return text.split(MARKED).map((piece, place) => (place % 2 ? codePoint(piece) : piece));
}

function codePoint(character) {
  if (character === " ") return h("span.tag", "space");
  const hex = character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0");
  return h("span.tag", `U+${hex}`);
}
