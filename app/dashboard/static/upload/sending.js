// Sending a file so that a failure leaves nothing behind, as far as the service allows.

import { listSketches, request, requestWhileLeaving, sketchPath } from "../lib/api.js";
import { Refusal } from "../lib/controls.js";

/** A file is too large for the service to count in one step. None of it has been counted. */
export class TooLarge extends Error {}

/** `transfer` has the `signal` that stops the sending, and its `onprogress`. */
export function fileSender(file, transfer) {
  // With this, the service counts the file once even if an answer is lost and it is sent again.
  const idempotencyKey = crypto.getRandomValues(new Uint32Array(4)).join("-");
  let leftOver; // The deletion of a new sketch, if that has failed too.

  const call = (name, route, query) => ({
    method: "POST",
    path: sketchPath(name, route),
    query,
    body: file,
  });

  async function whole(name, query) {
    const headers = { "Idempotency-Key": idempotencyKey };
    try {
      return await request({ ...call(name, "updates", query), headers }, transfer);
    } catch (problem) {
      throw problem.status === 413 ? new TooLarge() : problem;
    }
  }

  /** Each part is counted as it arrives, so the browser asks before the tab is closed. */
  async function inParts(name, query) {
    const ask = (event) => event.preventDefault();
    addEventListener("beforeunload", ask);
    try {
      return await request(call(name, "stream", query), transfer);
    } finally {
      removeEventListener("beforeunload", ask);
    }
  }

  /** The sketch is deleted again if the sending fails or is stopped, or the tab is closed. */
  async function intoNew(name, creation, query) {
    if (leftOver) await discard(leftOver);
    if ((await listSketches(transfer.signal)).some((sketch) => sketch.name === name)) {
      throw new Error(`There already is a sketch named ${name}; choose another name.`);
    }
    const deletion = { method: "DELETE", path: sketchPath(name) };
    const onpagehide = () => requestWhileLeaving(deletion);
    addEventListener("pagehide", onpagehide);
    try {
      await request(creation);
      return await whole(name, query).catch((problem) => {
        if (!(problem instanceof TooLarge)) throw problem;
        return inParts(name, query);
      });
    } catch (problem) {
      if (problem.status === 409) throw problem; // Someone else has just taken the name.
      await discard(deletion).catch(() => {
        const left = `The sketch ${name} may be left; sending the file again replaces it.`;
        throw new Refusal(`${problem.message}\n${left}`);
      });
      throw problem;
    } finally {
      removeEventListener("pagehide", onpagehide);
    }
  }

  async function discard(deletion) {
    leftOver = deletion;
    await request(deletion).catch((problem) => {
      // A sketch that does not exist, or whose name is not allowed, needs no deleting.
      if (![404, 422].includes(problem.status)) throw problem;
    });
    leftOver = null;
  }

  return { call, whole, inParts, intoNew };
}
