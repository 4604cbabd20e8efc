// An invented shop's units sold, net of returns and cancellations, sent like any client's updates.

import { request, sketchPath } from "./lib/api.js";

export const EXAMPLE = "example-shop";

const PANE_SECONDS = 5;
const PANES = 60;
// Event time, so that the first batch can fill the window's past and there is a history at once.
const SETTINGS = {
  key_type: "text",
  k: 7,
  memory: "256KiB", // Tight for so many products, so that the error intervals show.
  window: { pane: `${PANE_SECONDS}s`, keep: PANES, clock: "event" },
};

// Mean units a second, and the seconds over which demand swells and fades. Negative is returns.
const PRODUCTS = [
  ["espresso-beans-1kg", 46, 170],
  ["oat-milk-barista", 33, 230],
  ["paper-filters-02", 26, 130],
  ["cold-brew-bottle", 21, 110],
  ["recalled-milk-frother", -17, 200],
  ["ceramic-dripper", 15, 150],
  ["hand-grinder", 12, 190],
  ["gooseneck-kettle", 10, 140],
  ["travel-mug-350ml", 8, 210],
  ["decaf-blend-250g", 7, 120],
  ["leaky-moka-pot", -6, 160],
  ["matcha-tin", 5, 180],
  ["pocket-scale", 4, 100],
  ["descaling-tablets", 3.5, 220],
  ["gift-card", 3, 135],
];
const RARE_PRODUCTS = 20_000;
const RARE_SALES_A_SECOND = 100;
const BULK = { key: "office-bulk-order", units: 1500, every: 120, cancelledAfter: 40 };

/** Create the sketch and feed it until `signal` aborts. `onready` follows the first batch. */
export async function runExample(signal, onready) {
  await request({ method: "PUT", path: sketchPath(EXAMPLE), body: JSON.stringify(SETTINGS) });
  const { range } = await request({ path: sketchPath(EXAMPLE, "top"), query: { limit: 1 } });
  let sent = range.to ? Date.parse(range.to) / 1000 - 1 : 0;
  for (let first = true; !signal.aborted; first = false) {
    const now = Math.floor(Date.now() / 1000);
    const updates = [];
    for (
      let second = Math.max(sent, now - PANE_SECONDS * (PANES - 1)) + 1;
      second <= now;
      second++
    ) {
      for (const [key, delta] of sales(second)) updates.push({ key, delta, time: second });
    }
    if (updates.length) {
      await request({
        method: "POST",
        path: sketchPath(EXAMPLE, "updates"),
        body: JSON.stringify(updates),
      });
    }
    sent = Math.max(sent, now);
    if (first) onready();
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

function* sales(second) {
  for (const [key, mean, period] of PRODUCTS) {
    const demand = 1 + 0.6 * Math.sin((2 * Math.PI * second) / period);
    yield [key, Math.round(mean * demand * (0.6 + 0.8 * Math.random()))];
  }
  for (let sale = 0; sale < RARE_SALES_A_SECOND; sale++) {
    const units = Math.ceil(Math.random() * 6) * (Math.random() < 0.25 ? -1 : 1);
    yield [`sku-${Math.floor(Math.random() * RARE_PRODUCTS)}`, units];
  }
  if (second % BULK.every === 0) yield [BULK.key, BULK.units];
  if (second % BULK.every === BULK.cancelledAfter) yield [BULK.key, -BULK.units];
}
