// The few controls that the panels and dialogs are made of.

import { h, showText } from "./dom.js";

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

export function checkbox(label, control) {
  return h("label.checkbox", control, label);
}

/** A `<fieldset>` that is not in use is neither shown nor validated. */
export function setInUse(fieldset, inUse) {
  fieldset.hidden = fieldset.disabled = !inUse;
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

/**
 * Why a form's action was not carried out, with a button for each fix. A fix is `{ label, apply }`.
 * The form is submitted again once it is applied, unless it `needsInput`.
 */
export class Refusal extends Error {
  constructor(message, ...fixes) {
    super(message);
    this.fixes = fixes;
  }
}

/** A form that runs one `action` at a time, and shows in `error` why it failed. */
export function form(action, error, ...children) {
  // A fix that was offered for other values would no longer fit.
  const element = h("form", { onsubmit, oninput: () => showText(error, null) }, ...children);
  // The browser cannot point at a field that is folded away.
  const unfold = ({ target }) => target.closest("details")?.setAttribute("open", "");
  element.addEventListener("invalid", unfold, { capture: true });

  function fixButton({ label, apply, needsInput }) {
    return button(label, async () => {
      if (!needsInput) showText(error, null);
      await apply();
      if (!needsInput) element.requestSubmit();
    });
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    showText(error, null);
    try {
      await action(event.submitter);
    } catch (problem) {
      showText(error, problem.message);
      if (problem.fixes?.length) error.append(h("span.actions", problem.fixes.map(fixButton)));
      error.scrollIntoView({ block: "nearest" });
    } finally {
      element.ariaBusy = null;
    }
  }
  return element;
}

export function hasDialog() {
  return Boolean(document.querySelector("dialog[open]"));
}

/** Open a modal form that closes once `action` has succeeded. */
export function modal({ title, submit, kind = "primary", action }, ...children) {
  const heading = h("h2", { id: `dialog-${ids++}` }, title);
  const error = errorLine();
  const confirm = h(`button.button.${kind}`, submit);
  const footer = h(
    "footer",
    button("Cancel", () => dialog.close()),
    confirm,
  );
  const body = h("div.body", children);
  // The action reads the fields as it goes, so they must not change meanwhile.
  const finish = async () => {
    confirm.focus();
    body.inert = true;
    try {
      await action();
    } finally {
      body.inert = false;
    }
    dialog.close();
  };
  const dialog = h(
    "dialog",
    { "aria-labelledby": heading.id, onclose: () => dialog.remove() },
    form(finish, error, heading, body, error, footer),
  );
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}
