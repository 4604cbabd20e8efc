// Asking for the token of a service that wants one.

import { token } from "../lib/api.js";
import { field, input, modal } from "../lib/controls.js";
import { h } from "../lib/dom.js";

let dialog;

/** Ask for a token, once however many requests were refused. */
export function openToken(problem, onentered) {
  if (dialog?.open) return;
  const secret = input({
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    title: "ASCII letters, digits and punctuation",
  });
  function action() {
    token.set(secret.value.trim());
    onentered();
  }
  dialog = modal(
    { title: "A token is needed", submit: "Use token", action },
    h("p", reason(problem)),
    field("Token", secret),
    h("p.note", "It is kept in this tab until you close it."),
  );
  dialog.classList.add("narrow");
}

function reason({ status }) {
  if (status === 403) return "This token may only read. Enter the write token, then try again.";
  return token.get()
    ? "The service did not accept that token."
    : "Enter this service’s read or write token.";
}
