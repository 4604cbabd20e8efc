// Building the page. A string only ever becomes a text node or an attribute's value.

const SVG = "http://www.w3.org/2000/svg";

/** An element: `h("p.note", { title, onclick }, "text", child)`. The attributes are optional. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = ["svg", "path"].includes(tag)
    ? document.createElementNS(SVG, tag)
    : document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else setAttribute(element, name, value);
  }
  element.append(...rest.flat().filter(Boolean));
  return element;
}

/** Set an attribute; `true` means present, and `false` or nothing absent. */
export function setAttribute(element, name, value) {
  if (value === false || value == null) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
}

/** Text that is already there is left alone, so that a refresh keeps the reader's selection. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Show `text` in `element`, or hide the element if there is none. */
export function showText(element, text) {
  setText(element, text ?? "");
  element.hidden = !text;
}

/**
 * Keep one child of `parent` per item. `create(item)` gives `{ element, update }` and runs once
 * per `identify(item)`; the function returned takes the items and any context for `update`.
 */
export function keyedList(parent, identify, create) {
  let rows = new Map();
  return (items, context) => {
    const old = rows;
    rows = new Map(items.map((item) => [identify(item), old.get(identify(item)) ?? create(item)]));
    for (const [id, { element }] of old) {
      if (rows.has(id)) continue;
      if (hasFocus(element)) parent.closest("[tabindex]")?.focus({ preventScroll: true });
      element.remove();
    }
    let next = parent.firstChild;
    items.forEach((item, index) => {
      const { element, update } = rows.get(identify(item));
      update(item, index, context);
      // Moving an element takes its focus away, so the others move around the focused one.
      if (element === next || hasFocus(element)) next = element.nextSibling;
      else parent.insertBefore(element, next);
    });
  };
}

function hasFocus(element) {
  return element.contains(document.activeElement);
}
