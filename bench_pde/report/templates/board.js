const FILTERS = ["suite", "track", "case", "metric"];

function applyFilters() {
  document.body.classList.toggle("everything", document.getElementById("everything").checked);
  for (const section of document.querySelectorAll("section")) {
    const selects = [...document.querySelectorAll("#filters select"), ...section.querySelectorAll("select")];
    const chosen = selects.filter((select) => select.value);
    section.classList.toggle("one-case", chosen.some((select) => select.name === "case"));
    for (const element of [section, ...section.querySelectorAll(FILTERS.map((name) => `[data-${name}]`).join())]) {
      element.hidden = chosen.some(({ name, value }) => name in element.dataset && element.dataset[name] !== value);
    }
  }
}

function compareCells(a, b, direction) {
  if (!("key" in a.dataset)) {
    return direction * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
  }
  const [x, y] = [a.dataset.key, b.dataset.key];
  // Unknown values stay last in both directions.
  if (x === "" || y === "") return (x === "") - (y === "");
  return direction * ((Number(x) > Number(y)) - (Number(x) < Number(y)));
}

function sortBy(heading) {
  const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  const body = heading.closest("table").tBodies[0];
  const column = heading.cellIndex;
  const rows = [...body.rows].sort((a, b) => compareCells(a.cells[column], b.cells[column], direction));
  body.append(...rows);
}

document.addEventListener("change", applyFilters);
for (const button of document.querySelectorAll("thead button")) {
  button.addEventListener("click", () => sortBy(button.parentElement));
}
applyFilters();
