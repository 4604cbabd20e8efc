// Choosing a window for the times in a file.

import { wallClockMs } from "../lib/clock.js";
import { duration, milliseconds } from "../lib/format.js";

// Each is a multiple of the one before, and either divides a day or is whole days.
const LENGTHS = "1s 10s 1m 5m 1h 1d 7d 364d".split(" ").map(milliseconds);
const DAY = milliseconds("1d");
// The service charts a range in the shortest panes of which it takes at most this many.
const CHARTED_PANES = 400;
const SPARE_PANES = 200;

/**
 * A retention whose short panes chart the whole file, and whose long ones leave room for later
 * files. However long the file, its end is kept day by day. With no times, it reaches the furthest.
 */
export function fittedRetention({ earliest, latest } = {}) {
  const ends = earliest ? [earliest, latest].map(wallClockMs) : [-Infinity, 0];
  const hasDatesOnly = ends.every((time) => time % DAY === 0);
  const lengths = LENGTHS.filter((length) => !hasDatesOnly || length >= DAY);
  const fits = (length, at) => ends[1] - ends[0] + lengths[at + 1] < CHARTED_PANES * length;
  const fitting = lengths.findIndex(fits);
  const charted = fitting < 0 ? lengths.length - 2 : fitting;
  const used = lengths.slice(Math.min(charted, lengths.indexOf(DAY)), charted + 2);
  const keep = (length) => (length === used.at(-1) ? SPARE_PANES : CHARTED_PANES);
  return used.map((length) => `${duration(length)}:${duration(length * keep(length))}`).join(",");
}
