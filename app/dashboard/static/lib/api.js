// Talking to the service. A call is `{ method, path, query, headers, body }`.

const TIMEOUT_MS = 15_000;
const SAFE_DIGITS = 15;

/** A refusal, with the service's own words. Status 0 means that no answer came. */
export class Problem extends Error {
  constructor(status, document) {
    super(
      document?.detail ??
        (status ? `Unexpected answer, status ${status}.` : "The service is unreachable."),
    );
    this.status = status;
    this.accepted = document?.accepted;
    this.uncertain = document?.uncertain;
  }
}

/** The bearer token. It lasts as long as the tab, and is never put in a URL. */
export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  /** Called with the `Problem` when a request wants a token, or a stronger one. */
  onrefused: () => {},
};

export function sketchPath(name, route) {
  return `v1/sketches/${encodeURIComponent(name)}${route ? `/${route}` : ""}`;
}

/** Relative to the page, so that the dashboard works under a proxy's path prefix. */
export function address({ path, query = {} }) {
  const url = new URL(path, document.baseURI);
  for (const [name, values] of Object.entries(query)) {
    for (const value of [values ?? []].flat()) url.searchParams.append(name, value);
  }
  return url.href;
}

/** The answer's JSON, or a rejection with a `Problem`. A body is JSON text or a file. */
export function request(call, { signal, onprogress } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    // Not `fetch`, which cannot tell how much of a file has been sent.
    const http = new XMLHttpRequest();
    const { method = "GET", body } = call;
    http.open(method, address(call));
    for (const header of Object.entries(headersOf(call))) http.setRequestHeader(...header);
    if (method === "GET") http.timeout = TIMEOUT_MS;
    if (onprogress) http.upload.onprogress = ({ loaded, total }) => onprogress(loaded / total);
    signal?.addEventListener("abort", () => http.abort());
    http.onabort = () => reject(signal?.reason ?? new Problem(0));
    http.onerror = () => reject(new Problem(0));
    http.ontimeout = () => reject(new Problem(0, { detail: "The service is slow to answer." }));
    http.onload = () => {
      const answer = parse(http.responseText);
      if (http.status === 204 || (http.status < 300 && answer)) return resolve(answer);
      const problem = new Problem(http.status, answer);
      if (http.status === 401 || (http.status === 403 && token.get())) token.onrefused(problem);
      reject(problem);
    };
    http.send(body);
  });
}

/** Make a call that has no body, and that must outlive the page. Nobody hears its answer. */
export function requestWhileLeaving(call) {
  fetch(address(call), { method: call.method, headers: headersOf(call), keepalive: true });
}

/** Every sketch, by name. One that has `damage` may lack all else. */
export async function listSketches(signal) {
  const { sketches, unreadable = [] } = await request({ path: "v1/sketches" }, { signal });
  return [...sketches, ...unreadable].sort((one, other) => (one.name < other.name ? -1 : 1));
}

function headersOf({ headers, body }) {
  const type = body instanceof Blob ? "application/octet-stream" : "application/json";
  return {
    ...headers,
    ...(token.get() && { Authorization: `Bearer ${token.get()}` }),
    ...(body && { "Content-Type": type }),
  };
}

/** Totals have up to 19 digits, so a number that a double might round is kept as its text. */
function parse(text) {
  const exactly = (_, value, context) =>
    typeof value === "number" && context?.source.length > SAFE_DIGITS ? context.source : value;
  try {
    return JSON.parse(text, exactly);
  } catch {
    return null; // An empty body, or a proxy's error page.
  }
}
