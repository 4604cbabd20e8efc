// What a check of a file has found that its sender should decide on, with the ways to go on.

import { request, sketchPath } from "../lib/api.js";
import { Refusal } from "../lib/controls.js";
import { amount, count, rowsIn, timeText } from "../lib/format.js";
import { inPageWords } from "./reading.js";

const USUAL_DECIMALS = [2, 6];

/**
 * Throw a `Refusal` for the first finding that has not been agreed to.
 *
 * Of `dialog`, `existing` describes the sketch unless that is new, and `agreed` holds the names of
 * the findings that the sender has accepted.
 */
export async function refuseUnlessAgreed(found, dialog) {
  const { existing, agreed, reading, settings } = dialog;
  const { accepted, skipped, late, first_error, warnings = [] } = found;
  const agree = (loss, label) => ({ label, apply: () => agreed.add(loss) });
  const share = (rows) => `${amount(rows)} of ${count(rowsIn(found), "row")}`;

  if (skipped && !(reading.query().skip_bad && (accepted || late))) {
    const skip = {
      label: `Skip ${count(skipped, "bad row")}`,
      apply: () => reading.set("skip_bad", true),
    };
    throw new Refusal(
      `${share(skipped)} cannot be read. The first is:\n${inPageWords(first_error)}`,
      ...fixesFor(first_error, dialog),
      ...(accepted || late ? [skip] : []),
    );
  }
  if (late && !agreed.has("late")) {
    const fit = { label: "Fit the window to the file", apply: settings.fitPanes };
    throw new Refusal(
      `${share(late)} ${late === 1 ? "is" : "are"} older than the window keeps. ` +
        `The file starts at ${timeText(found.earliest)}, ` +
        `and the window at ${timeText(found.kept_from)}.`,
      ...(existing ? [toNewSketch(dialog)] : settings.isFitted() ? [] : [fit]),
      ...(accepted ? [agree("late", `Leave out ${count(late, "row")}`)] : []),
    );
  }
  if (!accepted) {
    const why = rowsIn(found)
      ? "The conditions or the pattern leave out every row."
      : "The file has no rows.";
    throw new Refusal([why, ...warnings.map(inPageWords)].join("\n"));
  }
  if (warnings.length && !agreed.has("warnings")) {
    throw new Refusal(
      ["The file may not be read as you mean it.", ...warnings.map(inPageWords)].join("\n"),
      ...fixesFor(warnings.join("\n"), dialog),
      agree("warnings", "Send it as it is"),
    );
  }
  if (existing && !agreed.has("expiry") && (await holdsOlder(existing, found.kept_from))) {
    throw new Refusal(
      `This file moves the window on, so what ${existing.name} holds from before ` +
        `${timeText(found.kept_from)} is dropped for good.`,
      toNewSketch(dialog),
      agree("expiry", "Drop the older counts"),
    );
  }
}

/** The changes of options and settings that answer a message of the service. */
export function fixesFor(message, dialog) {
  const needed = /(\d+) decimals keep/.exec(message)?.[1];
  const places = needed ? [needed] : message.includes("is fractional") ? USUAL_DECIMALS : [];
  const round = (decimals) => ({
    label: `Round to ${decimals} decimal places`,
    apply: () => dialog.settings.setDecimals(decimals),
  });
  const decimals = places.length && dialog.existing ? [toNewSketch(dialog)] : places.map(round);
  return [...decimals, ...dialog.reading.fixesFor(message)];
}

function toNewSketch({ chooseNewSketch }) {
  return { label: "Use a new sketch…", apply: chooseNewSketch, needsInput: true };
}

async function holdsOlder({ name, settings }, time) {
  if (!time) return false;
  const query = { to: time, limit: 1, field: settings.fields?.[0] };
  const { items, total } = await request({ path: sketchPath(name, "top"), query });
  return items.length > 0 || Boolean(Number(total));
}
