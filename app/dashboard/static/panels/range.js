// The range picker of a windowed sketch.

import { displayedTime, displayedZone, localTime, typedTime } from "../lib/clock.js";
import { button, checkbox, field, input } from "../lib/controls.js";
import { h, setAttribute, setText, showText } from "../lib/dom.js";
import { duration, milliseconds, rangeText, tiers } from "../lib/format.js";
import { chosenRange, currentView, go } from "../lib/view.js";

const USUAL = "10s 30s 1m 5m 15m 1h 6h 1d 7d 30d 90d 365d".split(" ").map(milliseconds);

/** Round lengths of whole panes, short enough that as much again is kept to compare them with. */
export function presets(window) {
  const all = tiers(window);
  const [[step]] = all;
  const fits = (ms) => all.some(([pane, kept]) => ms % pane === 0 && 2 * ms <= kept);
  const fitting = USUAL.filter((ms) => ms > step && fits(ms));
  return [step, ...fitting.slice(-2 - 2 * all.length)].map(duration);
}

export function rangePicker(window) {
  const choose = (range) => go({ ...currentView(), last: null, from: null, to: null, ...range });
  const choices = new Map(
    [...presets(window), null].map((last) => [last, button(last ?? "All", () => pick(last))]),
  );
  const custom = button("Custom", () => unfold(dates.hidden));
  const [from, to] = [0, 1].map(() => input({ type: "datetime-local", step: 1, required: true }));
  const local = input({ type: "checkbox", checked: localTime.get(), onchange: changeClock });
  const onsubmit = (event) => {
    event.preventDefault();
    choose({ from: typedTime(from.value), to: typedTime(to.value) });
  };
  const dates = h(
    "form.row",
    { onsubmit },
    field("From", from),
    field("To", to),
    h("button.button", "Apply"),
  );
  const covered = h("p.note.covered");
  const notice = h("p.notice.warning", { role: "status", hidden: true });
  let range;

  function pick(last) {
    unfold(false);
    choose({ last });
  }

  function changeClock() {
    localTime.set(local.checked);
    unfold(!dates.hidden);
    go(currentView());
  }

  function unfold(open) {
    const [start, end] = dates.querySelectorAll("label");
    setText(start, `From (${displayedZone(window.zone)})`);
    setText(end, `To (${displayedZone(window.zone)}, not included)`);
    dates.hidden = !open;
    custom.ariaExpanded = String(open);
    if (open && range?.from)
      [from.value, to.value] = [range.from, range.to].map((iso) => displayedTime(iso).slice(0, 19));
  }

  /** Under "All", the `filled` range stands in for a long retention that is mostly empty. */
  function show(view, answer, filled) {
    range = (!chosenRange(view) && filled) || answer?.range;
    const dated = Boolean(view.from || view.to);
    for (const [last, choice] of choices) choice.ariaPressed = String(!dated && last === view.last);
    setAttribute(custom, "aria-current", dated && "true");
    setText(covered, range?.from ? rangeText(range, window.zone) : "");
    showText(notice, answer?.notice);
  }

  unfold(false);
  const group = h(
    "div.segments",
    { role: "group", "aria-label": "Range" },
    [...choices.values()],
    custom,
  );
  const clock = checkbox("Local time", local);
  return { element: h("div.range", group, covered, clock, dates, notice), show };
}
