// Adding a file to a new sketch or an existing one. All its rows are checked before any is counted.

import { settingsFields } from "../dialogs/settings.js";
import { address, request } from "../lib/api.js";
import { field, modal, Refusal, select, setInUse } from "../lib/controls.js";
import { curlBox } from "../lib/curl.js";
import { h, setText } from "../lib/dom.js";
import { count, outcome, size } from "../lib/format.js";
import { rememberColumns, rememberedColumns } from "../lib/remembered.js";
import { columnPicker } from "./columns.js";
import { fittedRetention } from "./fitting.js";
import { fixesFor, refuseUnlessAgreed } from "./objections.js";
import { inPageWords, readingOptions } from "./reading.js";
import { sampleTable } from "./sample.js";
import { fileSender, TooLarge } from "./sending.js";

/** `onfinished(name, { text, isLoss })` is called if the file was counted, or may have been. */
export function openUpload(file, sketches, selected, onfinished) {
  const usable = sketches.filter(({ damage }) => !damage);
  const target = select([["", "A new sketch"], ...usable.map(({ name }) => [name, name])]);
  target.selectedIndex = 1 + usable.findIndex(({ name }) => name === selected);
  const reading = readingOptions(file.name, () => sample.show(reading.query()));
  const sample = sampleTable(file, offerColumns);
  const columns = columnPicker();
  const settings = settingsFields(columns.kind, unusedName(file.name, sketches), fittedRetention);
  const nameField = h("fieldset", settings.nameField);
  const moreSettings = h(
    "fieldset",
    h("details", h("summary", "Sketch settings"), settings.element),
  );
  const curl = curlBox();
  const [step, progress] = [h("span"), h("progress")];
  const activity = h("label.activity", { hidden: true }, step, progress);
  const closed = new AbortController();
  const transfer = { signal: closed.signal, onprogress: showProgress };
  const sender = fileSender(file, transfer);
  const agreed = new Set();
  let preview;
  let checked = {}; // The address and the answer of the latest check.
  let soFar = "Nothing was counted.";

  const name = () => target.value || settings.name();
  const query = () => ({ ...columns.query(), ...reading.query() });
  const existing = () => sketches.find((sketch) => sketch.name === target.value);
  const choices = () => ({ existing: existing(), agreed, reading, settings, chooseNewSketch });

  async function offerColumns(latest = preview) {
    if (!latest) return;
    preview = latest;
    const sketch = existing();
    // They only save choosing again, so the dialog works without them.
    const earlier = sketch && (await rememberedColumns(sketch).catch(() => undefined));
    columns.offer(preview, sketch?.settings, earlier);
    send.disabled = false;
    update();
  }

  function chooseNewSketch() {
    target.value = "";
    target.focus();
    return offerColumns();
  }

  /** What was agreed to for one choice of columns and sketch does not hold for another. */
  function update() {
    agreed.clear();
    for (const element of [nameField, moreSettings]) setInUse(element, !target.value);
    settings.update();
    const sending = sender.call(name() || "NAME", "stream", query());
    curl.show(...(target.value ? [] : [settings.call()]), sending);
  }

  function begin(words) {
    activity.hidden = false;
    activity.scrollIntoView({ block: "nearest" });
    setText(step, words);
    showProgress(1);
  }

  /** Once all is sent, the bar only shows that the service is at work. */
  function showProgress(part) {
    if (part < 1) progress.value = part;
    else progress.removeAttribute("value");
  }

  async function action() {
    try {
      const found = await check();
      await refuseUnlessAgreed(found, choices());
      await (target.value ? sendToExisting(found) : sendToNew(found));
    } catch (problem) {
      if (closed.signal.aborted) return;
      if (problem instanceof Refusal) throw problem;
      const text = `${inPageWords(problem.message)}\n${soFar}`;
      throw new Refusal(text, ...fixesFor(problem.message, choices()));
    } finally {
      activity.hidden = true;
    }
  }

  /** It reads past bad rows, so as to count them. */
  async function check() {
    if (!(await isReadable(file))) {
      throw new Refusal(
        "The file has changed or moved since you chose it. Cancel, and add it again.",
      );
    }
    const into = target.value ? { sketch: target.value } : { settings: settings.call().body };
    const asked = { ...query(), ...into, skip_bad: true };
    const call = { method: "POST", path: "v1/check", query: asked, body: file };
    if (checked.address !== address(call)) {
      begin("Checking every row");
      checked = { address: address(call), found: await request(call, transfer) };
    }
    return checked.found;
  }

  async function sendToNew(found) {
    const [into, chosen] = [name(), columns.chosen()];
    begin(`Counting ${count(found.accepted, "row")}`);
    const receipt = await sender.intoNew(into, settings.call(found), query());
    await rememberColumns(into, chosen).catch(() => {}); // The page then has plainer headings.
    report(into, receipt, found);
  }

  async function sendToExisting(found) {
    const [into, isInParts] = [name(), agreed.has("parts")];
    begin(`Counting ${count(found.accepted, "row")}`);
    try {
      report(into, await (isInParts ? sender.inParts : sender.whole)(into, query()), found);
    } catch (problem) {
      if (problem instanceof TooLarge) {
        throw new Refusal(
          "The file is too large to be counted in one step. It can be sent in parts, but if " +
            "that is interrupted, the parts that have arrived stay counted.",
          { label: "Send in parts", apply: () => agreed.add("parts") },
        );
      }
      const cause = closed.signal.aborted ? "You stopped it." : inPageWords(problem.message);
      const fail = (state) =>
        onfinished(into, { text: `${file.name}: ${cause} ${state}`, isLoss: true });
      if (isInParts && (problem.accepted !== 0 || problem.uncertain)) {
        // The dialog closes, since sending the file again would count its start twice.
        return fail(partCounted(problem));
      }
      if (problem.status >= 400 && problem.status < 500) throw problem;
      const doubt = "The file was counted whole or not at all";
      soFar = `${doubt}. Send it again now, and it counts once.`;
      if (!closed.signal.aborted) throw problem;
      fail(`${doubt}; the number of updates tells which.`);
    }
  }

  /** The receipt of a file sent in parts misses the rows that its later parts pushed out. */
  function report(into, receipt, found) {
    const missed = Math.max(0, (found.late ?? 0) - (receipt.late ?? 0));
    const late = (receipt.late ?? 0) + missed;
    const { text, isLoss } = outcome(
      { ...receipt, accepted: receipt.accepted - missed, late },
      "row",
    );
    onfinished(into, { text: `${file.name}: ${inPageWords(text)}`, isLoss });
  }

  const dialog = modal(
    { title: "Add a file", submit: "Send file", action },
    h("p.note", h("bdi", file.name), ` · ${size(file.size)}`),
    sample.element,
    h("div.grid", field("Send to", target), nameField),
    columns.element,
    reading.element,
    moreSettings,
    h("details", h("summary", "The same from a terminal"), curl.element),
    activity,
  );
  target.onchange = () => offerColumns();
  dialog.addEventListener("input", update);
  dialog.addEventListener("close", () => closed.abort());
  const send = dialog.querySelector("footer .primary");
  send.disabled = true; // Until there are columns to choose from.
  update();
  sample.show(reading.query());
}

/** A browser will not read a file that was saved again after it was chosen. */
function isReadable(file) {
  const start = file.slice(0, 1).arrayBuffer();
  return start.then(Boolean, () => false);
}

function partCounted({ accepted, uncertain }) {
  if (accepted === undefined || uncertain) {
    return "Its first rows may stay counted; the number of updates tells how many.";
  }
  return `Its first ${count(accepted, "row")} stay counted, and the rest are not.`;
}

function unusedName(fileName, sketches) {
  const words = fileName.split(".")[0].match(/[a-z0-9]+/gi) ?? ["file"];
  const stem = words.join("-").slice(0, 40);
  const taken = new Set(sketches.map(({ name }) => name));
  let name = stem;
  for (let copy = 2; taken.has(name); copy++) name = `${stem}-${copy}`;
  return name;
}
