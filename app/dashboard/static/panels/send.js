// Sending one update, or taking one back, by hand.

import { request, sketchPath } from "../lib/api.js";
import { wallClockMs } from "../lib/clock.js";
import { errorLine, field, form, input, panel } from "../lib/controls.js";
import { curlBox } from "../lib/curl.js";
import { h, showText } from "../lib/dom.js";
import { outcome, tiers } from "../lib/format.js";
import { joinKey, keyBoxes } from "../lib/keys.js";

export function sendPanel(name, { grouped, fields, window }, onsent) {
  const group = grouped && input({ required: true });
  const key = keyBoxes();
  const quantity = input({
    required: true,
    value: "1",
    inputmode: "decimal",
    pattern: "(0|[1-9]\\d*)(\\.\\d+)?",
    title: "A number without a sign, such as 3 or 2.5",
  });
  const time = window?.clock === "event" ? input({ required: true }) : null;
  const done = h("p.note", { role: "status" });
  const error = errorLine();
  const curl = curlBox();
  let sign = "";

  function call() {
    const values = key.values();
    const texts = {
      group: group?.value,
      time: time?.value,
      ...(fields
        ? Object.fromEntries(fields.map((field, at) => [field, values[at]]))
        : { key: joinKey(values) }),
    };
    // The amount goes in as typed: through a JavaScript number it would lose digits above 2^53.
    const body = `${JSON.stringify(texts).slice(0, -1)},"delta":${sign}${quantity.value}}`;
    return { method: "POST", path: sketchPath(name, "updates"), body };
  }

  function showCall() {
    curl.element.hidden = !key.values().some(Boolean);
    curl.show(call());
  }

  async function send(submitter) {
    sign = submitter.value;
    showCall();
    done.textContent = "";
    try {
      const { text, isLoss } = outcome(await request(call()), "update");
      showText(isLoss ? error : done, text);
    } catch (problem) {
      if (problem.status === 0) problem.message += " Check the total before sending this again.";
      throw problem;
    }
    onsent();
  }

  /** `names` are those of the key's parts. The group and the range are those on show. */
  function show(names, chosenGroup, range) {
    key.show(names);
    if (group && group !== document.activeElement) group.defaultValue = chosenGroup ?? "";
    if (time && time !== document.activeElement) suggestTime(range);
  }

  /** Offer the last pane on show. The time of day would expire a replay of older events. */
  function suggestTime(range) {
    const [[pane]] = tiers(window);
    const start = new Date(range?.to ? wallClockMs(range.to) - pane : Date.now());
    time.defaultValue = start.toISOString().slice(0, 19) + (range?.to && window.zone ? "" : "Z");
  }

  const row = form(
    send,
    error,
    group && field("Group", group),
    key.element,
    field("Amount", quantity),
    time && field("Time", time),
    h(
      "div.actions",
      h("button.button", { value: "" }, "Add"),
      h("button.button", { value: "-" }, "Subtract"),
    ),
  );
  row.classList.add("row", "send");
  row.addEventListener("input", showCall);
  showCall();
  return { element: panel("Send an update", done, row, error, curl.element), show };
}
