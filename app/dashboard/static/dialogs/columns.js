// A file's first rows, and the choices of how to read it.

import { request } from "../lib/api.js";
import { errorLine, field, input, options, select } from "../lib/controls.js";
import { h, say } from "../lib/dom.js";

const HEAD_BYTES = 64 * 1024;
const SAMPLE_ROWS = 4;
// A column is chosen unasked only under a name that the service itself would take.
const USUAL = { key: ["key", "index"], delta: ["delta"], time: ["time"] };

export function columnPicker(file, onchange) {
  const pickers = { key: select(), delta: select(), time: select() };
  const reading = {
    header: select([
      ["", "Detect"],
      ["true", "Column names"],
      ["false", "Data"],
    ]),
    delimiter: select([
      ["", "Detect"],
      [",", "Comma"],
      [";", "Semicolon"],
      ["\t", "Tab"],
      ["|", "Bar"],
    ]),
    decimal: select([
      ["", "Detect"],
      [".", "Point: 1.5"],
      [",", "Comma: 1,5"],
    ]),
    encoding: input({ placeholder: "Detect" }),
    format: select([
      ["", "Detect"],
      ...["csv", "tsv", "lines", "json", "ndjson", "arrow", "parquet"].map((name) => [name, name]),
    ]),
    skip_bad: select([
      ["", "Stop"],
      ["true", "Skip and count"],
    ]),
  };
  const time = field("Time column", pickers.time);
  const sample = h("div.sample", {
    tabindex: 0,
    role: "group",
    "aria-label": "First rows",
    hidden: true,
  });
  const error = errorLine();
  const element = h(
    "fieldset",
    sample,
    error,
    h("div.grid", field("Key column", pickers.key), field("Amount column", pickers.delta), time),
    h(
      "details",
      { onchange: preview },
      h("summary", "Reading options"),
      h(
        "div.grid",
        field("First row", reading.header),
        field("Delimiter", reading.delimiter),
        field("Decimal mark", reading.decimal),
        field("Encoding", reading.encoding),
        field("Format", reading.format),
        field("On a bad row", reading.skip_bad),
      ),
    ),
  );
  pickers.key.required = pickers.time.required = true;
  let asking;

  async function preview() {
    asking?.abort();
    const { signal } = (asking = new AbortController());
    const call = {
      method: "POST",
      path: "v1/preview",
      query: values(reading),
      body: file.slice(0, HEAD_BYTES),
    };
    try {
      show(await request(call, { signal }));
      say(error, null);
    } catch (problem) {
      if (signal.aborted) return;
      show({ columns: [], rows: [] });
      say(error, problem.message);
    }
    onchange();
  }

  function show({ columns, rows }) {
    const cells = (tag, row) =>
      h(
        "tr",
        row.map((text) => h(tag, text)),
      );
    const body = rows.slice(0, SAMPLE_ROWS).map((row) => cells("td", row));
    sample.replaceChildren(h("table", h("thead", cells("th", columns)), h("tbody", body)));
    sample.hidden = !columns.length;
    for (const [role, picker] of Object.entries(pickers)) {
      const usual = columns.find((name) => USUAL[role].includes(name.toLowerCase()));
      const only = role === "key" && columns.length === 1 ? columns[0] : undefined;
      const chosen = columns.includes(picker.value) ? picker.value : (usual ?? only ?? "");
      const blank = ["", role === "delta" ? "None: 1 per row" : "Choose…"];
      picker.replaceChildren(...options([blank, ...columns.map((name) => [name, name])]));
      picker.value = chosen;
    }
  }

  preview();
  return {
    element,
    query: () => values({ ...pickers, ...reading }),
    askForTime(needed) {
      time.hidden = pickers.time.disabled = !needed;
    },
  };
}

function values(controls) {
  const set = Object.entries(controls).filter(([, control]) => control.value && !control.disabled);
  return Object.fromEntries(set.map(([name, control]) => [name, control.value]));
}
