import { request } from "../lib/api.js";
import { modal } from "../lib/controls.js";
import { curlBox } from "../lib/curl.js";
import { go } from "../lib/view.js";
import { settingsFields } from "./settings.js";

export function openCreate() {
  const settings = settingsFields();
  const curl = curlBox();
  async function action() {
    await request(settings.call());
    go({ sketch: settings.name() });
  }
  const dialog = modal(
    { title: "New sketch", submit: "Create", action },
    settings.element,
    curl.element,
  );
  dialog.oninput = () => curl.show(settings.call());
  curl.show(settings.call());
}
