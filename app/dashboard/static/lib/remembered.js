// The columns of the file that a sketch was made from. The service keeps no such names, so only
// the browser that sent the file knows them.

import { request, sketchPath } from "./api.js";

export async function rememberColumns(name, columns) {
  const generation = await generationOf(name);
  localStorage.setItem(itemFor(name), JSON.stringify({ generation, columns }));
}

/** Nothing, unless they are those of this very sketch and not of an earlier one of its name. */
export async function rememberedColumns({ name, damage }, signal) {
  const stored = JSON.parse(localStorage.getItem(itemFor(name)));
  if (stored && !damage && stored.generation === (await generationOf(name, signal)))
    return stored.columns;
}

async function generationOf(name, signal) {
  try {
    const { ticket } = await request({ path: sketchPath(name, "ticket") }, { signal });
    return ticket.split(".")[0];
  } catch (problem) {
    if (problem.status !== 404) throw problem;
  }
}

/** Several services may share an origin, each under its own path. */
function itemFor(name) {
  return `columns:${location.pathname}${name}`;
}
