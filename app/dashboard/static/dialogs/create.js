// Creating an empty sketch.

import { request } from "../lib/api.js";
import { field, input, modal, select, setInUse } from "../lib/controls.js";
import { curlBox } from "../lib/curl.js";
import { h } from "../lib/dom.js";
import { go } from "../lib/view.js";
import { settingsFields } from "./settings.js";

export function openCreate() {
  const ranks = select([
    ["keys", "Keys"],
    ["groups", "Keys in each group"],
    ["fields", "Fields of records"],
  ]);
  const names = input({
    required: true,
    pattern: ".*[^,\\s].*",
    placeholder: "path, client, status",
  });
  const fields = h("fieldset", field("Fields, to explain spikes by", names));
  const clock = select([
    ["", "None: all time"],
    ["arrival", "By arrival time"],
    ["event", "By event time"],
  ]);
  const settings = settingsFields(kind);
  const curl = curlBox();

  function kind() {
    const listed = ranks.value === "fields" ? names.value.split(",") : [];
    return {
      clock: clock.value,
      grouped: ranks.value === "groups",
      fields: listed.map((name) => name.trim()).filter(Boolean),
    };
  }

  function update() {
    setInUse(fields, ranks.value === "fields");
    settings.update();
    curl.show(settings.call());
  }

  async function action() {
    await request(settings.call());
    go({ sketch: settings.name() });
  }

  const dialog = modal(
    { title: "New sketch", submit: "Create", action },
    h("div.grid", settings.nameField, field("Rank", ranks), fields, field("Time window", clock)),
    settings.element,
    curl.element,
  );
  dialog.addEventListener("input", update);
  update();
}
