// The first rows of a file, as the service reads them.

import { request } from "../lib/api.js";
import { errorLine } from "../lib/controls.js";
import { h, showText } from "../lib/dom.js";
import { inPageWords } from "./reading.js";

const HEAD_BYTES = 64 * 1024;
const PARQUET_TAIL_BYTES = 192 * 1024;
const ROWS = 4;

/** `onpreview` gets the format and the columns, each time that `show` has found them. */
export function sampleTable(file, onpreview) {
  const attributes = { tabindex: 0, role: "group", "aria-label": "First rows", hidden: true };
  const sample = h("div.sample", attributes);
  const error = errorLine();
  let asking;

  async function show(query) {
    asking?.abort();
    const { signal } = (asking = new AbortController());
    let preview = { columns: [], rows: [] };
    try {
      const call = { method: "POST", path: "v1/preview", query, body: await excerpt(file) };
      preview = await request(call, { signal });
      showText(error, null);
    } catch (problem) {
      if (signal.aborted) return;
      showText(error, inPageWords(problem.message));
    }
    const body = preview.rows.slice(0, ROWS).map((texts) => row("td", texts));
    sample.replaceChildren(h("table", h("thead", row("th", preview.columns)), h("tbody", body)));
    sample.hidden = !body.length;
    onpreview(preview);
  }

  return { element: h("div", sample, error), show };
}

function row(tag, texts) {
  const cells = texts.map((text) => h(tag, text));
  return h("tr", cells);
}

/** The part of a file that names its columns: the start and, in Parquet, the index at the end. */
async function excerpt(file) {
  const head = file.slice(0, HEAD_BYTES);
  if ((await head.slice(0, 4).text()) !== "PAR1") return head;
  return new Blob([head, file.slice(Math.max(HEAD_BYTES, file.size - PARQUET_TAIL_BYTES))]);
}
