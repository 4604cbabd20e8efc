// The clock that times are shown by: the window's own, or the reader's if they ask for it.

export const localTime = {
  get: () => localStorage.getItem("local-time") === "true",
  set: (wanted) => localStorage.setItem("local-time", wanted),
};

export function displayedZone(zone = "UTC") {
  return localTime.get() ? Intl.DateTimeFormat().resolvedOptions().timeZone : zone;
}

/** A time of an answer as that clock shows it: ISO 8601 with no offset. */
export function displayedTime(iso) {
  if (!localTime.get()) return withoutOffset(iso);
  const time = new Date(iso);
  return withoutOffset(new Date(time - 60_000 * time.getTimezoneOffset()).toISOString());
}

/** A time typed by that clock, for the service, which reads no offset as the window's zone. */
export function typedTime(text) {
  return localTime.get() ? new Date(text).toISOString() : text;
}

/** Milliseconds by the window's own clock, on which every local day is 24 hours long. */
export function wallClockMs(iso) {
  return Date.parse(`${withoutOffset(iso)}Z`);
}

function withoutOffset(iso) {
  return iso.replace(/(Z|[+-][\d:]+)$/, "");
}
