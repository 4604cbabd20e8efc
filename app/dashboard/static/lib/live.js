// Repeating a task while the page is on show.

/**
 * Run `task(signal)` now, and `pauseMs` after each run that does not return `false`. The function
 * returned starts a run at once. It aborts the one under way, whose answers are then out of date.
 */
export function live(task, pauseMs) {
  let running;
  let timer;
  async function refresh() {
    clearTimeout(timer);
    running?.abort();
    if (document.hidden) return;
    const { signal } = (running = new AbortController());
    let again = true;
    try {
      again = (await task(signal)) !== false;
    } catch (error) {
      if (!signal.aborted) reportError(error);
    }
    if (again && !signal.aborted) timer = setTimeout(refresh, pauseMs);
  }
  document.addEventListener("visibilitychange", refresh);
  refresh();
  return refresh;
}
