// The inputs that keep a position in this sketch, and how far behind each is.

import { errorLine, panel } from "../lib/controls.js";
import { h, keyedList, setText, showText } from "../lib/dom.js";
import { count, roughDuration, size } from "../lib/format.js";
import { textLabel } from "../lib/keys.js";

const LAGS = { seconds: roughDuration, bytes: size, records: (lag) => count(lag, "record") };
const STALE_STATES = { running: "Silent", recovering: "Recovering" };

export function sourcesPanel() {
  const list = h("ul.sources", { tabindex: 0, "aria-label": "Sources" });
  const showRows = keyedList(list, ({ source }) => source, row);
  const error = errorLine();
  const element = panel("Sources", null, error, list);
  element.hidden = true;

  function show({ answer, problem }) {
    const sources = answer?.sources ?? [];
    showText(error, problem?.message);
    showRows(sources);
    element.hidden = !problem && !sources.length;
  }

  return { element, show };
}

function row({ source }) {
  const [behind, progress, heard] = [h("strong.lag"), h("bdi.note"), h("span.note.heard")];
  const lost = h("bdi.note.lost", { hidden: true });
  function update({ position, moved_at, note, stale, losses, ...rest }) {
    setText(behind, stale ? (STALE_STATES[rest.state] ?? "Stopped") : distance(rest));
    behind.classList.toggle("stale", stale);
    setText(progress, note ?? `at ${position}`);
    setText(heard, `as of ${ago(moved_at)}`);
    heard.title = moved_at;
    const often = losses && `${count(losses.count, "time")}, last ${ago(losses.at)}`;
    showText(lost, losses && `Lost data ${often}: ${losses.latest}`);
  }
  return { element: h("li", textLabel(source), behind, progress, heard, lost), update };
}

function distance({ lag, lag_unit }) {
  if (lag === null) return "";
  return Number(lag) ? `${LAGS[lag_unit](Number(lag))} behind` : "Caught up";
}

function ago(time) {
  return `${roughDuration(Math.max(0, Date.now() - Date.parse(time)) / 1000)} ago`;
}
