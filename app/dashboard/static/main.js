// Keeps the page in step with the URL and the service.

import { openCreate } from "./dialogs/create.js";
import { openRemove } from "./dialogs/remove.js";
import { openToken } from "./dialogs/token.js";
import { EXAMPLE, runExample } from "./example.js";
import { listSketches, Problem, token } from "./lib/api.js";
import { hasDialog } from "./lib/controls.js";
import { h, setText } from "./lib/dom.js";
import { chooseFile, onDrop } from "./lib/files.js";
import { live } from "./lib/live.js";
import { rememberedColumns } from "./lib/remembered.js";
import { currentView, go, link, onViewChange, replaceView } from "./lib/view.js";
import { banner } from "./panels/banner.js";
import { damagedPage } from "./panels/damaged.js";
import { sketchPage } from "./panels/sketch.js";
import { sketchList } from "./panels/sketches.js";
import { welcomePage } from "./panels/welcome.js";
import { openUpload } from "./upload/dialog.js";

const actions = {
  create: openCreate,
  chooseFile: () => chooseFile(upload),
  refresh: () => refresh(),
  remove,
  startExample,
};
const outage = banner("error", "alert");
const news = banner("info", "status");
const loss = banner("error", "alert");
const exampleNotice = banner("info", "status");
const list = sketchList(actions);
const content = document.getElementById("content");
const status = document.getElementById("status");
const menu = document.getElementById("menu");
let sketches = [];
let page;
let example;

document.getElementById("sketches").append(list.element);
content.before(...[outage, loss, news, exampleNotice].map(({ element }) => element));
menu.onclick = () => (menu.ariaExpanded = String(menu.ariaExpanded !== "true"));
const refresh = live(showCurrentView);
token.onrefused = (problem) => openToken(problem, refresh);
onViewChange(() => {
  news.hide();
  menu.ariaExpanded = "false";
  refresh();
});
onDrop((files) => (files.length === 1 ? upload(files[0]) : news.show("Drop one file at a time.")));

async function showCurrentView(asking) {
  try {
    sketches = await listSketches(asking.signal);
    // A sketch that an open dialog has just made may yet be deleted again.
    if (currentView().sketch === null && sketches.length && !hasDialog()) {
      replaceView({ sketch: sketches[0].name });
    }
    const view = currentView();
    const sketch = sketches.find(({ name }) => name === view.sketch);
    const columns = sketch && (await rememberedColumns(sketch, asking.signal));
    list.show(sketches, view.sketch);
    showPage(view.sketch, sketch, columns);
    const stale = await page.refresh?.(sketch, view, asking);
    outage.hide();
    setStatus(stale ? "Stale" : "Live");
  } catch (problem) {
    if (!(problem instanceof Problem)) throw problem;
    return report(problem);
  }
}

/** A page is built anew only for another sketch, which may have the same name as the last. */
function showPage(name, sketch, columns) {
  const id = JSON.stringify([name, sketch?.settings, sketch?.damage, columns]);
  if (page?.id === id) return;
  if (sketch?.damage) page = damagedPage(sketch, actions);
  else if (sketch) page = sketchPage(sketch, columns, actions);
  else if (name === null) page = welcomePage(actions);
  else page = missingPage(name);
  page.id = id;
  const hadFocus = content.contains(document.activeElement);
  content.replaceChildren(page.element);
  if (hadFocus) content.parentElement.focus({ preventScroll: true });
  document.title = sketch ? `${name} · topsketch` : "topsketch";
}

function missingPage(name) {
  const start = link(() => ({}), "Go to the start page");
  return { element: h("p.empty", "There is no sketch named ", h("bdi", `“${name}”`), ". ", start) };
}

/** Say what is wrong, and return whether asking again could help. */
function report(problem) {
  if (problem.status === 401) {
    setStatus("Locked");
    outage.show("This service needs a token.", "Enter token", () => token.onrefused(problem));
    return false;
  }
  setStatus("Offline");
  const cause = problem.status ? `The service cannot answer: ${problem.message}` : problem.message;
  outage.show(
    `${cause} Figures on this page may be out of date; still trying.`,
    "Retry now",
    refresh,
  );
  return true;
}

function setStatus(word) {
  setText(status, word);
  document.body.dataset.status = word.toLowerCase();
}

function upload(file) {
  const selected = sketches.find(({ name }) => name === currentView().sketch)?.name;
  // A person's own data does not belong in the example, unless they say so.
  openUpload(file, sketches, selected === EXAMPLE ? null : selected, (name, { text, isLoss }) => {
    go(name === selected ? currentView() : { sketch: name });
    // Unlike other news, a loss stays on show until it is dismissed or another file is counted.
    loss.hide();
    (isLoss ? loss : news).show(text);
  });
}

function remove(name) {
  openRemove(name, () => {
    if (name === EXAMPLE) stopExample();
    go({});
    loss.hide();
    news.show(`Deleted ${name}.`);
  });
}

async function startExample() {
  const watch = () => go({ sketch: EXAMPLE });
  if (example) return watch();
  const { signal } = (example = new AbortController());
  exampleNotice.show(
    `This tab is sending invented web requests to ${EXAMPLE}.`,
    "Stop",
    stopExample,
  );
  try {
    await runExample(signal, watch);
  } catch (problem) {
    if (signal.aborted) return;
    stopExample();
    loss.show(`The example stream stopped: ${problem.message}`);
  }
}

function stopExample() {
  example?.abort();
  example = null;
  exampleNotice.hide();
}
