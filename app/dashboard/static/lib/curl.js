// The curl command that makes the same call as the page.

import { address, token } from "./api.js";
import { button } from "./controls.js";
import { h, setText } from "./dom.js";
import { UNSEEN } from "./keys.js";

/** A box that shows a call as a command, with a button that copies it. */
export function curlBox() {
  const code = h("code");
  const copy = button(
    "Copy",
    async () => {
      getSelection().selectAllChildren(code);
      // There is no clipboard on a plain-HTTP page; the selection is then ready for Ctrl-C.
      if (!navigator.clipboard) return;
      await navigator.clipboard.writeText(code.textContent);
      copy.textContent = "Copied";
      setTimeout(() => (copy.textContent = "Copy"), 1500);
    },
    "quiet",
  );
  return {
    element: h("div.curl", h("pre", code), copy),
    show: (...calls) => setText(code, calls.map(command).join("\n")),
  };
}

function command(call) {
  const { method = "GET", body } = call;
  const verb = method === "GET" ? "" : `-X ${method} `;
  const lines = [`curl ${verb}${quote(address(call))}`];
  // The token itself stays off the screen and out of the shell's history.
  if (token.get()) lines.push('-H "Authorization: Bearer $TOKEN"');
  // Redirected, because curl would expand braces and brackets in a name given to -T.
  if (body instanceof File) lines.push(`-T - < ${quote(body.name)}`);
  else if (body) lines.push(`-d ${quote(body.replace(UNSEEN, jsonEscape))}`);
  return lines.join(" \\\n  ");
}

function quote(text) {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

function jsonEscape(character) {
  const escape = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return character.split("").map(escape).join("");
}
