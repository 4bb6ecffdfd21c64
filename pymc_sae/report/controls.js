// Sorting, searching and the maps' read-out. The page is whole without them, and prints as it was.
"use strict";
const FEWEST_ROWS_TO_SEARCH = 11;
const byName = new Intl.Collator(undefined, { numeric: true, sensitivity: "base" });
const FLAG_ORDER = { publish: 0, caution: 1, suppress: 2, rise: 0, fall: 1 };

function plain(text) {
  return text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
}

// A label sorts as text, and any other cell by its flag or its first number. A blank has no key.
function keyOf(cell) {
  const text = cell.textContent.trim();
  if (cell.tagName === "TH") return text;
  if (Object.hasOwn(FLAG_ORDER, text)) return FLAG_ORDER[text];
  const number = text.replaceAll(",", "").match(/-?\d+(\.\d+)?(e[-+]?\d+)?/);
  if (!number) return null;
  return Number(number[0]) + (text.startsWith("over") ? 0.5 : text.startsWith("under") ? -0.5 : 0);
}

function sorted(rows, column, direction) {
  const keyed = rows.map((row) => [keyOf(row.cells[column]), row]);
  keyed.sort(([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null);
    return direction * (typeof a === "string" ? byName.compare(a, b) : a - b);
  });
  return keyed.map(([, row]) => row);
}

function show(body, rows) {
  const fragment = document.createDocumentFragment();
  rows.forEach((row) => fragment.append(row));
  body.append(fragment);
}

function addSorting(table, rows) {
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  let shown = rows;
  headings.forEach((heading, column) => {
    // A button would not do, since a heading that is repeated on each printed page loses it.
    heading.tabIndex = 0;
    heading.classList.add("sorts");
    heading.addEventListener("keydown", (event) => event.key === "Enter" && heading.click());
    heading.addEventListener("click", () => {
      const isAscending = heading.getAttribute("aria-sort") !== "ascending";
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
      shown = sorted(rows, column, isAscending ? 1 : -1);
      show(body, shown);
    });
  });
  addEventListener("beforeprint", () => show(body, rows));
  addEventListener("afterprint", () => show(body, shown));
}

function addSearch(table, rows) {
  const searched = (row) => [...row.querySelectorAll("th, .flag")].map((cell) => cell.textContent);
  const texts = rows.map((row) => plain(searched(row).join(" ")));
  const label = document.createElement("label");
  const input = document.createElement("input");
  const count = document.createElement("output");
  label.className = "search";
  input.type = "search";
  label.append("Search by name or flag ", input, " ", count);
  table.parentElement.before(label);
  input.addEventListener("input", () => {
    const words = plain(input.value).split(/\s+/).filter(Boolean);
    const matches = texts.map((text) => words.every((word) => text.includes(word)));
    rows.forEach((row, k) => row.classList.toggle("unmatched", !matches[k]));
    count.value = words.length ? `${matches.filter(Boolean).length} of ${rows.length}` : "";
  });
}

function addReadOut(map) {
  const readOut = document.createElement("output");
  map.append(readOut);
  map.addEventListener("pointerover", (event) => {
    readOut.value = event.target.tagName === "path" ? event.target.textContent : "";
  });
  map.addEventListener("pointerleave", (event) => {
    if (event.pointerType === "mouse") readOut.value = "";
  });
}

for (const table of document.querySelectorAll("table.estimates")) {
  const rows = [...table.tBodies[0].rows];
  if (rows.length > 1) addSorting(table, rows);
  if (rows.length >= FEWEST_ROWS_TO_SEARCH) addSearch(table, rows);
}
document.querySelectorAll(".map").forEach(addReadOut);
