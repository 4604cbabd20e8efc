// Items as the CSV that the command writes, in which no key can act as a formula.

const UNSAFE = /(?![\t\n\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;
const NUMBER = /^-([0-9]+(\.[0-9]+)?)?$/;
const NEEDS_GUARD = /^'*(\s*[=+\-@＝＋－＠]|[\t\n]|<unnamed )/;
// Some locales' spreadsheets split cells at a semicolon or a tab.
const NEEDS_QUOTES = /[",;\t\n]|^\s|\s$|^$/;
// Without it, Excel takes the file for a legacy encoding.
const BYTE_ORDER_MARK = "\ufeff";

export function csv(items, decimals) {
  const digits = (total) => (typeof total === "number" ? total.toFixed(decimals) : total);
  const rows = items.map(({ key, fingerprint, estimate, lower, upper }) => [
    key === null ? `<unnamed ${fingerprint}>` : cell(key),
    ...[estimate, lower, upper].map(digits),
  ]);
  const lines = [["key", "estimate", "lower", "upper"], ...rows].map((row) => `${row.join(",")}\n`);
  return new Blob([BYTE_ORDER_MARK, ...lines], { type: "text/csv" });
}

function cell(key) {
  const seen = key.replace(UNSAFE, escaped);
  const inert = NEEDS_GUARD.test(seen) && !NUMBER.test(seen) ? `'${seen}` : seen;
  return NEEDS_QUOTES.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

function escaped(character) {
  if (character === "\r") return "\\r";
  const code = character.codePointAt(0);
  const [mark, width] = code < 0x100 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
  return `\\${mark}${code.toString(16).padStart(width, "0")}`;
}
