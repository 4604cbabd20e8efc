// The questions behind the page of one sketch.

import { Problem, request, sketchPath } from "../lib/api.js";
import { wallClockMs } from "../lib/clock.js";
import { duration, milliseconds, tiers } from "../lib/format.js";
import { chosenRange } from "../lib/view.js";
import { presets } from "./range.js";

const MOST_ROWS_AT_FIRST = 100;
const CHANGES_EACH_WAY = 4;
const RANGES_IN_HISTORY = 5;

/**
 * A *reply* to each question: `{ call, answer }`, or `{ call, problem }` if that question alone has
 * failed. Those that do not apply to the sketch are absent. With `maxAge`, answers may be so old.
 */
export async function askAll({ name, settings }, view, groupsQuery, { signal, maxAge }) {
  const { window, fields, grouped, k } = settings;
  const call = (route, query) => ({ path: sketchPath(name, route), query });
  const ask = (route, query) => reply(call(route, query), signal, maxAge);
  const field = fields && (view.field ?? fields[0]);
  const scope = fields ? { field, where: view.where } : grouped ? { group: view.group } : {};
  const ranked = fields ? { ...scope, prefix: view.prefix } : scope;
  const during = window && chosenRange(view);
  const limit = view.limit ?? (2 * k > MOST_ROWS_AT_FIRST ? MOST_ROWS_AT_FIRST : null);

  const [top, sources, groups, causes, chart] = await Promise.all([
    ask("top", { ...ranked, ...during, sign: view.sign, limit }),
    reply(call("sources"), signal),
    grouped && ask("groups", { ...during, ...groupsQuery }),
    window && fields && ask("explain", { ...during }),
    window && hasTotals(settings) && totalOverTime(ask, window, during),
  ]);

  const items = top.answer?.items ?? [];
  const key = view.key ?? items.find((item) => item.key !== null)?.key;
  // Asked for again, a listed key could come back with a newer total than its own row shows.
  const listed = items.find((item) => item.key === key);
  // Nothing is kept from before the whole window, so "All" compares a part of it instead.
  const compared = window && (during ?? { last: longestComparable(window, chart?.answer) });
  const changes = (sign) =>
    ask("changes", { ...ranked, ...compared, sign, limit: CHANGES_EACH_WAY });
  const [estimate, history, risers, fallers] = await Promise.all([
    listed
      ? { answer: { ...top.answer, items: [listed] } }
      : key !== undefined && ask("estimate", { ...scope, ...during, key }),
    window && key !== undefined && ask("history", { ...scope, ...chart?.call?.query, key }),
    window && changes("positive"),
    window && changes("negative"),
  ]);
  signal.throwIfAborted();
  const rows = Number(limit ?? 2 * k);
  return {
    field,
    key,
    rows,
    top,
    sources,
    groups,
    causes,
    chart,
    estimate,
    history,
    risers,
    fallers,
  };
}

/** The scheme `scan` does not know the sum of all keys. */
export function hasTotals({ scheme }) {
  return scheme !== "scan";
}

/** From the first pane whose total is not zero, if there is one, to the end of the history. */
export function filledRange(history) {
  const first = history?.panes.find(({ estimate }) => Number(estimate));
  return first && { from: first.from, to: history.range.to };
}

/**
 * All that a retention keeps comes only in its longest panes, so the chart starts where the data
 * does. If that still gives long panes, a chosen range is charted by itself.
 */
async function totalOverTime(ask, window, during) {
  const [[shortest], ...longer] = tiers(window);
  let chart = await ask("history", {});
  for (let left = longer.length; left > 0; left--) {
    const from = filledRange(chart.answer)?.from;
    if (!from || from === chart.answer.range.from) break;
    chart = await ask("history", { from });
  }
  const isCoarse = longer.length && chart.answer?.panes.some((pane) => length(pane) > shortest);
  if (!during || !isCoarse) return chart;
  const last = during.last && milliseconds(during.last);
  return ask("history", last ? { ...during, last: duration(RANGES_IN_HISTORY * last) } : during);
}

/** The longest preset range that has as much data again before it. */
function longestComparable(window, history) {
  const [all, filled] = [presets(window), filledRange(history)];
  if (!filled) return all.at(-1);
  return all.findLast((last) => 2 * milliseconds(last) <= length(filled)) ?? all[0];
}

function length({ from, to }) {
  return wallClockMs(to) - wallClockMs(from);
}

/** `call` is kept without `max_age`, since the page shows it as a command. */
async function reply(call, signal, maxAge) {
  try {
    const query = { ...call.query, max_age: maxAge };
    return { call, answer: await request({ ...call, query }, { signal }) };
  } catch (problem) {
    const concernsAll = !(problem instanceof Problem) || [0, 401, 503].includes(problem.status);
    if (concernsAll) throw problem;
    return { call, problem };
  }
}
