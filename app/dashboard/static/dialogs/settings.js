// The fields that define a new sketch, with what it would cost.

import { request, sketchPath } from "../lib/api.js";
import { field, input, select, setInUse } from "../lib/controls.js";
import { h, setText } from "../lib/dom.js";
import { size } from "../lib/format.js";

const TYPING_MS = 200;
const SPELL_BYTES = 64; // So that text keys keep their names through deletions.

/**
 * `kind()` gives the rest of the settings: `{ clock, grouped, fields }`. Call `update` after any
 * input. For a file, `fit(times)` gives the retention that suits it.
 */
export function settingsFields(kind, suggestedName = "", fit = null) {
  const name = input({
    required: true,
    value: suggestedName,
    pattern: "\\w[\\w.\\-]*",
    title: "Letters, digits, _ . and -, starting with neither of the last two",
  });
  const keyType = select([
    ["text", "Text"],
    ["integer", "Integer"],
    ["ipv4", "IPv4 address"],
    ["ipv6", "IPv6 address"],
    ["uuid", "UUID"],
  ]);
  const k = input({ type: "number", min: 1, value: 10, required: true });
  const decimals = input({ type: "number", min: 0, value: 0, required: true });
  const memory = input({ placeholder: "Automatic, or 4MiB" });
  const panes = select([
    ...(fit ? [["fitted", "Fitted to the file"]] : []),
    ["one", "Of one length"],
    ["several", "Of several lengths"],
  ]);
  const pane = input({ value: "1m", required: true });
  const keep = input({ type: "number", min: 1, value: 60, required: true });
  const retention = input({ value: "1m:6h,1h:14d,1d:365d", required: true });
  const zone = input({ placeholder: "UTC, or Europe/Paris" });
  const optional = (label, control) => h("fieldset", field(label, control));
  const keyTypeField = optional("Key type", keyType);
  const oneLength = [optional("Pane length", pane), optional("Panes kept", keep)];
  const severalLengths = optional("Retention (length:kept)", retention);
  const windowFields = h(
    "fieldset.grid",
    field("Panes", panes),
    oneLength,
    severalLengths,
    field("Zone, for local days", zone),
  );
  const cost = costLine();
  const element = h(
    "fieldset",
    windowFields,
    h(
      "div.grid",
      keyTypeField,
      field("Heavy keys to find (k)", k),
      field("Decimal places", decimals),
      field("Memory", memory),
    ),
    cost.element,
  );

  function lengths(times) {
    if (panes.value === "one") return { pane: pane.value, keep: keep.valueAsNumber };
    return { retention: isFitted() ? fit(times) : retention.value };
  }

  function values(times) {
    const { clock, grouped, fields } = kind();
    const key_type = fields.length ? "text" : keyType.value;
    return {
      key_type,
      k: k.valueAsNumber,
      decimals: decimals.valueAsNumber || undefined,
      memory: memory.value.trim() || undefined,
      spell_bytes: key_type === "text" && !fields.length ? SPELL_BYTES : undefined,
      grouped: grouped || undefined,
      fields: fields.length ? fields : undefined,
      window: clock
        ? { ...lengths(times), clock, zone: zone.value.trim() || undefined }
        : undefined,
    };
  }

  function update() {
    setInUse(windowFields, kind().clock);
    setInUse(keyTypeField, !kind().fields.length);
    for (const each of oneLength) setInUse(each, panes.value === "one");
    setInUse(severalLengths, panes.value === "several");
    cost.show(values());
  }

  function isFitted() {
    return panes.value === "fitted";
  }

  /** As if it had been typed. */
  function set(control, value) {
    control.value = value;
    control.dispatchEvent(new Event("input", { bubbles: true }));
  }

  return {
    element,
    nameField: field("Name", name),
    name: () => name.value,
    update,
    isFitted,
    fitPanes: () => set(panes, "fitted"),
    setDecimals: (places) => set(decimals, places),
    call: (times) => ({
      method: "PUT",
      path: sketchPath(name.value || "NAME"),
      body: JSON.stringify(values(times)),
    }),
  };
}

/** The memory that some settings take, asked of the service once the typing pauses. */
function costLine() {
  const element = h("p.notice.cost", { role: "status" });
  let shown;
  let asking;
  let timer;

  function show(settings) {
    const body = JSON.stringify(settings);
    if (body === shown) return;
    shown = body;
    asking?.abort();
    clearTimeout(timer);
    element.ariaBusy = "true";
    timer = setTimeout(ask, TYPING_MS, body, settings.grouped);
  }

  async function ask(body, grouped) {
    const { signal } = (asking = new AbortController());
    try {
      const { nbytes, panes } = await request(
        { method: "POST", path: "v1/plan", body },
        { signal },
      );
      const perPane = panes ? ` per busy pane, ${size(nbytes * panes)} if all are busy` : "";
      const each = grouped ? " for each group that is too large to be exact" : perPane;
      setText(element, `${size(nbytes)} of counters${each}.`);
      element.classList.remove("error");
    } catch (problem) {
      if (signal.aborted) return;
      setText(element, `These settings cannot be used: ${problem.message}`);
      element.classList.add("error");
    }
    element.ariaBusy = null;
  }

  return { element, show };
}
