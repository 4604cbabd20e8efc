// The few controls that the panels and dialogs are made of.

import { h, say } from "./dom.js";

let ids = 0;

export function button(label, onclick, kind = "plain") {
  return h(`button.button.${kind}`, { type: "button", onclick }, label);
}

export function input(attributes = {}) {
  return h("input", {
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });
}

/** `<option>`s from `[value, label]` pairs. */
export function options(choices) {
  return choices.map(([value, label]) => h("option", { value }, label));
}

export function select(choices = []) {
  return h("select", options(choices));
}

export function field(label, control) {
  control.id = `field-${ids++}`;
  return h("div.field", h("label", { for: control.id }, label), control);
}

/** A section named by its heading. `tools` stand beside the heading. */
export function panel(title, tools, ...children) {
  const heading = h("h2", { id: `panel-${ids++}` }, title);
  const attributes = { "aria-labelledby": heading.id, tabindex: -1 };
  return h("section.panel", attributes, h("header", heading, tools), ...children);
}

export function errorLine() {
  return h("p.notice.error", { role: "alert", hidden: true });
}

/** A form that runs one `action` at a time, and shows in `error` why it failed. */
export function form(action, error, ...children) {
  const element = h("form", { onsubmit }, ...children);
  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    say(error, null);
    try {
      await action(event.submitter);
    } catch (problem) {
      say(error, problem.message);
      error.scrollIntoView({ block: "nearest" });
    } finally {
      element.ariaBusy = null;
    }
  }
  return element;
}

/** Open a modal form that closes once `action` has succeeded. */
export function modal({ title, submit, kind = "primary", action }, ...children) {
  const heading = h("h2", { id: `dialog-${ids++}` }, title);
  const error = errorLine();
  const footer = h(
    "footer",
    button("Cancel", () => dialog.close()),
    h(`button.button.${kind}`, submit),
  );
  const finish = async () => {
    await action();
    dialog.close();
  };
  const dialog = h(
    "dialog",
    { "aria-labelledby": heading.id, onclose: () => dialog.remove() },
    form(finish, error, heading, ...children, error, footer),
  );
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}
