// Numbers, sizes and times as people read them.

import { displayedTime, displayedZone } from "./clock.js";

const UNITS = { w: 604_800_000, d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** A total with every digit that it has. One that has passed through a double too small says so. */
export function amount(value, decimals = 0, signDisplay = "negative") {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const text = new Intl.NumberFormat("en", { ...digits, signDisplay }).format(value);
  const rounded = typeof value === "number" && Math.abs(value) * 10 ** decimals >= 2 ** 53;
  return `${rounded ? "≈" : ""}${text.replace("-", "−")}`;
}

export function percent(share) {
  return share < 0.001 ? "<0.1%" : `${(100 * share).toFixed(1)}%`;
}

export function interval({ lower, upper }, decimals) {
  return lower === upper ? "exact" : `${amount(lower, decimals)} to ${amount(upper, decimals)}`;
}

export function count(number, noun) {
  return `${amount(number)} ${noun}${number === 1 ? "" : "s"}`;
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const scaled = (bytes / 1024 ** power).toLocaleString("en", { maximumFractionDigits: 1 });
  return `${scaled} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function milliseconds(text) {
  const parts = [...text.matchAll(/(\d+)([a-z]+)/g)];
  return parts.reduce((sum, [, number, unit]) => sum + number * UNITS[unit], 0);
}

export function duration(ms) {
  const unit = ["d", "h", "m", "s", "ms"].find((name) => ms % UNITS[name] === 0);
  return `${ms / UNITS[unit]}${unit}`;
}

/** A window's pane lengths, shortest first, each with how long it is kept, in milliseconds. */
export function tiers({ pane, keep, retention }) {
  if (!retention) return [[milliseconds(pane), keep * milliseconds(pane)]];
  return retention.split(",").map((tier) => tier.split(":").map(milliseconds));
}

/** A length of time in its largest unit that gives at least 2. */
export function roughDuration(seconds) {
  const unit = ["d", "h", "m"].find((name) => 1000 * seconds >= 2 * UNITS[name]) ?? "s";
  return `${amount(Math.round((1000 * seconds) / UNITS[unit]))} ${unit === "m" ? "min" : unit}`;
}

/** The ends of a range, without the parts that are zero in both, or the date twice. */
export function rangeEnds({ from, to }) {
  const times = [from, to].map(displayedTime);
  const length = [10, 16, 19].find((n) => !times.some((iso) => /[1-9]/.test(iso.slice(n))));
  const [start, end] = times.map((iso) => iso.slice(0, length ?? 23).replace("T", " "));
  return [start, start.slice(0, 11) === end.slice(0, 11) ? end.slice(11) : end];
}

export function rangeText(range, zone) {
  return `${rangeEnds(range).join(" to ")} ${displayedZone(zone)}`;
}

/** One time of an answer, without the parts that are zero. */
export function timeText(iso) {
  return rangeEnds({ from: iso, to: iso })[0];
}

/** All the rows that a receipt accounts for. */
export function rowsIn({ accepted, late = 0, skipped = 0, left_out = 0, unmatched = 0 }) {
  return accepted + late + skipped + left_out + unmatched;
}

/** What a write did, from its receipt. A row that a condition leaves out is no loss. */
export function outcome(receipt, noun) {
  const { accepted, late, skipped, left_out, unmatched, warnings = [] } = receipt;
  const lost = rowsIn(receipt) - accepted - (left_out ?? 0);
  const losses = [
    late && `${amount(late)} older than the window keeps`,
    skipped && `${amount(skipped)} skipped as bad`,
    unmatched && `${amount(unmatched)} not matching the pattern`,
  ];
  const share = `${amount(lost)} of ${count(rowsIn(receipt), noun)} ${lost === 1 ? "was" : "were"}`;
  const sentences = [
    lost && `${share} not counted: ${losses.filter(Boolean).join(", ")}.`,
    `${count(accepted, noun)} counted.`,
    left_out && `${amount(left_out)} left out as you asked.`,
    ...warnings.map((warning) => `Warning: ${warning}`),
  ];
  return { text: sentences.filter(Boolean).join(" "), isLoss: lost > 0 || warnings.length > 0 };
}
