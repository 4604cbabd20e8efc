// The range picker of a windowed sketch.

import { button, field, input } from "../lib/controls.js";
import { h, say, setAttribute, setText } from "../lib/dom.js";
import { duration, milliseconds, span } from "../lib/format.js";
import { currentView, go } from "../lib/view.js";

const USUAL = ["10s", "30s", "1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d"].map(
  milliseconds,
);

/** Round lengths of whole panes, short enough that as much again is kept to compare them with. */
export function presets({ pane, keep }) {
  const step = milliseconds(pane);
  const fitting = USUAL.filter((ms) => ms > step && ms % step === 0 && 2 * ms <= step * keep);
  return [step, ...fitting.slice(-4)].map(duration);
}

export function rangePicker(window) {
  const choose = (range) => go({ ...currentView(), last: null, from: null, to: null, ...range });
  const choices = new Map(
    [...presets(window), null].map((last) => [last, button(last ?? "All", () => pick(last))]),
  );
  const custom = button("Custom", () => unfold(dates.hidden));
  const [from, to] = [0, 1].map(() => input({ type: "datetime-local", step: 1, required: true }));
  const zone = window.zone ?? "UTC";
  const onsubmit = (event) => {
    event.preventDefault();
    // With no offset, the service reads a time in the window's zone.
    choose({ from: from.value, to: to.value });
  };
  const dates = h(
    "form.row",
    { onsubmit },
    field(`From (${zone})`, from),
    field(`To (${zone}, not included)`, to),
    h("button.button", "Apply"),
  );
  const covered = h("p.note.covered");
  const notice = h("p.notice.warning", { role: "status", hidden: true });
  let range;

  function pick(last) {
    unfold(false);
    choose({ last });
  }

  function unfold(open) {
    dates.hidden = !open;
    custom.ariaExpanded = String(open);
    if (open && range?.from)
      [from.value, to.value] = [range.from.slice(0, 19), range.to.slice(0, 19)];
  }

  function show(view, answer) {
    range = answer?.range;
    const dated = Boolean(view.from || view.to);
    for (const [last, choice] of choices) choice.ariaPressed = String(!dated && last === view.last);
    setAttribute(custom, "aria-current", dated && "true");
    setText(covered, range?.from ? span(range, zone) : "");
    say(notice, answer?.notice);
  }

  unfold(false);
  const group = h(
    "div.segments",
    { role: "group", "aria-label": "Range" },
    [...choices.values()],
    custom,
  );
  return { element: h("div.range", group, covered, dates, notice), show };
}
