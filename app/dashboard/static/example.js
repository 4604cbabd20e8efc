// An invented shop's web requests, with an incident now and then, sent like any client's updates.

import { request, sketchPath } from "./lib/api.js";

export const EXAMPLE = "example-site";

const PANE_SECONDS = 5;
const PANES = 60;
// Event time, so that the first batch can fill the window's past and there is a history at once.
const SETTINGS = {
  fields: ["path", "client", "method", "status", "agent"],
  k: 5,
  window: { pane: `${PANE_SECONDS}s`, keep: PANES, clock: "event" },
};

const REQUESTS_A_SECOND = 50;
const PAGES = ["/", "/search", "/cart", "/login", "/checkout", "/blog/grinding", "/help"];
const AGENTS = ["Chrome", "Safari", "Firefox", "Edge", "Googlebot"];
// In seconds. The first incident lies in the past, so there is one to explain at once.
const INCIDENT = { ago: 110, lasts: 40, every: 300 };

/** Create the sketch and feed it until `signal` aborts. `onready` follows the first batch. */
export async function runExample(signal, onready) {
  await request({ method: "PUT", path: sketchPath(EXAMPLE), body: JSON.stringify(SETTINGS) });
  const { range } = await request({ path: sketchPath(EXAMPLE, "history") });
  let sent = range.to ? Date.parse(range.to) / 1000 - 1 : 0;
  const began = Math.floor(Date.now() / 1000 / PANE_SECONDS) * PANE_SECONDS - INCIDENT.ago;
  for (let first = true; !signal.aborted; first = false) {
    const now = Math.floor(Date.now() / 1000);
    const records = [];
    for (let time = Math.max(sent, now - PANE_SECONDS * PANES) + 1; time <= now; time++) {
      const inIncident = time >= began && (time - began) % INCIDENT.every < INCIDENT.lasts;
      for (const record of requests(inIncident)) records.push({ ...record, time });
    }
    if (records.length) {
      await request({
        method: "POST",
        path: sketchPath(EXAMPLE, "updates"),
        body: JSON.stringify(records),
      });
    }
    sent = Math.max(sent, now);
    if (first) onready();
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

/** One second's. In an incident a subnet guesses passwords, while the shop's items go missing. */
function* requests(inIncident) {
  for (let left = about(REQUESTS_A_SECOND); left > 0; left--) yield visit();
  for (let left = inIncident ? about(70) : 0; left > 0; left--) {
    yield { ...visit(), client: `203.0.113.${below(256)}`, method: "POST", path: "/login" };
  }
  for (let left = inIncident ? about(20) : 0; left > 0; left--) {
    yield { ...visit(), path: `/shop/item/${below(400)}`, status: 404 };
  }
}

function visit() {
  return {
    client: [1 + below(222), below(256), below(256), below(256)].join("."),
    method: Math.random() < 0.08 ? "POST" : "GET",
    path: Math.random() < 0.3 ? `/shop/item/${skewed(400)}` : PAGES[skewed(PAGES.length)],
    status: Math.random() < 0.9 ? 200 : [304, 404, 500][skewed(3)],
    agent: AGENTS[skewed(AGENTS.length)],
  };
}

const below = (count) => Math.floor(Math.random() * count);
const skewed = (count) => Math.floor((count + 1) ** Math.random()) - 1;
const about = (mean) => Math.round(mean * (0.8 + 0.4 * Math.random()));
