// The two ways a file reaches the page, and the one way that it leaves.

import { hasDialog } from "./controls.js";
import { h } from "./dom.js";

export function chooseFile(onfile) {
  const picker = h("input", { type: "file", onchange: () => onfile(picker.files[0]) });
  picker.click();
}

/** The whole page takes drops, except while a dialog is open. */
export function onDrop(onfiles) {
  const highlight = (on) => document.body.classList.toggle("dropping", on);
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    highlight(!hasDialog());
  });
  addEventListener("dragleave", (event) => event.relatedTarget || highlight(false));
  addEventListener("drop", (event) => {
    highlight(false);
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    if (!hasDialog()) onfiles([...event.dataTransfer.files]);
  });
}

export function save(name, blob) {
  const href = URL.createObjectURL(blob);
  h("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}
