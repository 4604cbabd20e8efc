// What is behind the change in the chosen range. A click on a cause narrows the tops to it.

import { errorLine, panel } from "../lib/controls.js";
import { curlBox } from "../lib/curl.js";
import { h, keyedList, setAttribute, setText, showText } from "../lib/dom.js";
import { amount, interval, rangeText } from "../lib/format.js";
import { textLabel } from "../lib/keys.js";
import { chosenRange, link } from "../lib/view.js";

export function causesPanel({ decimals, fields, window }) {
  const [when, totals, summary] = [h("p.note"), h("p.compared"), h("p.note", { hidden: true })];
  const list = h("ol.causes");
  const identify = (cause) => JSON.stringify(cause.fields);
  const showRows = keyedList(list, identify, (cause) => row(cause, fields, decimals));
  const warning = h("p.notice.warning", { role: "status", hidden: true });
  const error = errorLine();
  const curl = curlBox();

  function show({ call, answer, problem }, view) {
    const { causes = [], range, before, after } = answer ?? {};
    const chosen = chosenRange(view);
    const covered = range?.from && rangeText(range, window.zone);
    showText(when, covered && (chosen ? covered : `The largest jump: ${covered}`));
    const [now, then] = [after, before].map((total) => answer && amount(total, decimals));
    showText(totals, covered && `${now} in all, against ${then} just before.`);
    // With no range chosen, "All" has no jump to show until there are two panes of data.
    showText(error, chosen && problem?.message);
    showText(summary, answer?.summary ?? (!chosen && problem?.message));
    showText(warning, answer?.warning);
    showRows(causes, { net: after - before, where: view.where, range });
    list.hidden = !causes.length;
    curl.show(call);
  }

  const element = panel("Causes", when, error, warning, totals, list, summary, curl.element);
  return { element, show };
}

/** Whether the cause's records may differ in this field: it has no value, or a folder or subnet. */
function isOpen({ fields }, name) {
  return !Object.hasOwn(fields, name) || /(\/\*|^[\da-f.:]+\/\d+)$/.test(fields[name]);
}

function row(first, fields, decimals) {
  const [change, share, values] = [h("span.change"), h("span.share"), h("span.values")];
  const parts = Object.entries(first.fields).map(([field, key]) =>
    h("span.part", h("span.field-name", field), textLabel(key)),
  );
  let [{ where }, range] = [first];
  // The tops then show the cause's own time, and a field that it leaves open.
  const anchor = link(
    (view) => {
      const open = [view.field, ...fields].find((name) => name && isOpen(first, name));
      const during = view.last ? {} : range;
      return { ...view, ...during, where, field: open ?? view.field, key: null };
    },
    change,
    h("span.parts", parts),
    share,
    values,
  );

  function update(cause, _, context) {
    [{ where }, { range }] = [cause, context];
    const part = cause.estimate / context.net;
    const whole = context.net > 0 ? "rise" : "fall";
    setAttribute(anchor, "aria-current", where === context.where && "true");
    change.classList.toggle("negative", cause.estimate < 0);
    change.title = interval(cause, decimals);
    setText(change, amount(cause.estimate, decimals, "exceptZero"));
    setText(share, part > 0 && part < 2 ? `${Math.round(100 * part)}% of the ${whole}` : "");
    setText(values, `${amount(cause.before, decimals)} → ${amount(cause.after, decimals)}`);
  }
  return { element: h("li", anchor), update };
}
