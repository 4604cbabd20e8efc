// Repeating a task while the page is on show.

const PAUSE_MS = 1500;
const MAX_AGE_MS = 2000;

/**
 * Run `task({ signal, maxAge })` now, and again shortly after each run that does not return
 * `false`. The function returned starts a run at once, and aborts the one under way.
 *
 * Only the repeats get a `maxAge`, which lets the service share an answer among its viewers. It
 * never reaches back before the last run that was asked for, so a user's write stays on show.
 */
export function live(task) {
  let running;
  let timer;
  let askedAt;

  async function run(maxAge) {
    clearTimeout(timer);
    running?.abort();
    if (document.hidden) return;
    const { signal } = (running = new AbortController());
    let again = true;
    try {
      again = (await task({ signal, maxAge })) !== false;
    } catch (error) {
      if (!signal.aborted) reportError(error);
    }
    if (again && !signal.aborted) timer = setTimeout(repeat, PAUSE_MS);
  }

  function repeat() {
    run(`${Math.floor(Math.min(MAX_AGE_MS, performance.now() - askedAt))}ms`);
  }

  function refresh() {
    askedAt = performance.now();
    run();
  }

  document.addEventListener("visibilitychange", refresh);
  refresh();
  return refresh;
}
