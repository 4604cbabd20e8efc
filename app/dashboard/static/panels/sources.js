// The inputs that keep a position in this sketch, and how far behind each is.

import { errorLine, panel } from "../lib/controls.js";
import { h, keyedList, say, setText } from "../lib/dom.js";
import { count, roughly, size } from "../lib/format.js";
import { keyLabel } from "../lib/keys.js";

const LAGS = { seconds: roughly, bytes: size, records: (lag) => count(lag, "record") };

export function sourcesPanel() {
  const list = h("ul.sources", { tabindex: 0, "aria-label": "Sources" });
  const showRows = keyedList(list, ({ source }) => source, row);
  const error = errorLine();
  const element = panel("Sources", null, error, list);
  element.hidden = true;

  function show({ answer, problem }) {
    const sources = answer?.sources ?? [];
    say(error, problem?.message);
    showRows(sources);
    element.hidden = !problem && !sources.length;
  }

  return { element, show };
}

function row({ source }) {
  const [behind, progress, heard] = [h("strong.lag"), h("bdi.note"), h("span.note.heard")];
  function update({ position, moved_at, note, lag, lag_unit }) {
    const distance = Number(lag) ? `${LAGS[lag_unit](Number(lag))} behind` : "Caught up";
    setText(behind, lag === null ? "" : distance);
    setText(progress, note ?? `at ${position}`);
    // The lag is as old as the last move, so a source that has stopped shows only here.
    setText(heard, `as of ${roughly(Math.max(0, Date.now() - Date.parse(moved_at)) / 1000)} ago`);
    heard.title = moved_at;
  }
  return { element: h("li", keyLabel({ key: source }), behind, progress, heard), update };
}
