// Text only ever enters the page as text nodes.
function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "onclick") made.onclick = value;
    else if (value) made.setAttribute(name, value);
  }
  made.append(...children.filter(Boolean));
  return made;
}

const aside = (text) => text && element("p", { class: "aside" }, text);
const nothing = (text) => element("p", { class: "nothing" }, text);

// The Tab key stops once among these items, and the arrow keys go from one to the next.
function oneStop(container, selector) {
  const items = [...container.querySelectorAll(selector)];
  const stopAt = (chosen) => items.forEach((item) => item.setAttribute("tabindex", item === chosen ? "0" : "-1"));
  for (const [index, item] of items.entries()) {
    item.addEventListener("focus", () => stopAt(item));
    item.addEventListener("keydown", (event) => {
      const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[event.key];
      if (!step) return;
      event.preventDefault();
      items[index + step]?.focus();
    });
  }
  stopAt(items[0]);
  return container;
}

// On a phone, each line is a card, whose cells carry their headings.
function scrolling(title, headings, rows) {
  for (const cell of rows.flatMap((row) => [...row.querySelectorAll(":scope > td:not([colspan])")])) {
    if (!["", "–"].includes(cell.textContent)) cell.dataset.heading = headings[[...cell.parentNode.children].indexOf(cell)].textContent;
  }
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), element("tbody", {}, ...rows));
  return element("div", { class: "scroll", role: "region", "aria-label": title }, table);
}

function trackRow(track, width) {
  const name = element("span", {}, `${track[0].toUpperCase()}${track.slice(1)} track`);
  return element("tr", { class: "track" }, element("th", { colspan: width, scope: "rowgroup" }, name));
}

// The column that names a line stays in view while the others scroll.
function plainTable(state, table, heading = "h3") {
  const lines = table.lines.filter((line) => isShown(state, line));
  if (!lines.length) return [];
  const named = Math.max(table.columns.indexOf("Model"), 0);
  const kind = (column) => (column === named ? "name" : table.columns[column] === "What it is" ? "prose" : "");
  const isMixed = new Set(table.lines.map((line) => line.track)).size > 1;
  const rows = lines.flatMap((line, index) => {
    const cells = line.cells.map((text, column) => {
      const shade = line.shades[column] ?? null;
      const looks = { class: shade === null ? kind(column) : `shade s${shade}`, scope: column === named && "row" };
      return element(column === named ? "th" : "td", looks, line.bold?.includes(column) ? element("b", {}, text) : text);
    });
    const isFirst = isMixed && line.track !== lines[index - 1]?.track;
    return [...(isFirst ? [trackRow(line.track, cells.length)] : []), element("tr", {}, ...cells)];
  });
  const headings = table.columns.map((text, column) => element("th", { scope: "col", class: kind(column) }, text));
  const parts = [element(heading, {}, table.title), aside(table.note), scrolling(table.title, headings, rows)];
  return [...parts, aside(table.footnotes)].filter(Boolean);
}

// `cell` gives a row's text, the key that it sorts by, and whether it is bold.
function rowColumns(state) {
  const costs = state.suite.costColumns.map((title, index) => ({
    id: title.replace(/ \(.*/, "").toLowerCase().replaceAll(" ", "-"),
    title,
    cell: (row) => row.costs[index],
  }));
  return [
    { id: "model", title: "Model", cell: (row) => [row.label, row.label] },
    ...(state.case ? [] : [{ id: "case", title: "Case", cell: (row) => [row.case, state.suite.cases.indexOf(row.case)] }]),
    { id: "error", title: BOARD.metrics[state.metric], cell: (row) => row.scores[state.metric] },
    ...costs.filter(({ cell }) => state.suite.rows.some((row) => !["", "–"].includes(cell(row)[0]))),
  ];
}

const sortColumn = (state) => rowColumns(state).find(({ id }) => id === state.sort.replace(/^-/, ""));

// Unsorted, they go by case, track and error. Unknown values stay last in both directions.
function shownRows(state) {
  const rows = state.suite.rows.filter((row) => isShown(state, row) && (!state.case || row.case === state.case));
  const column = sortColumn(state);
  const direction = column && state.sort.startsWith("-") ? -1 : 1;
  const compare = (x, y) => {
    if (x === null || y === null) return (x === null) - (y === null);
    return direction * (typeof x === "string" ? x.localeCompare(y, "en", { numeric: true }) : x - y);
  };
  const keys = (row) =>
    column
      ? [column.cell(row)[1]]
      : [state.suite.cases.indexOf(row.case), BOARD.tracks.indexOf(row.track), row.scores[state.metric][1]];
  return rows.sort((a, b) => keys(a).map((key, index) => compare(key, keys(b)[index])).find(Boolean) ?? 0);
}

// They stay open when the table is drawn again.
const openRows = new Set();

function factsRow(row, colspan) {
  const facts = row.facts.flatMap(([name, text]) => [element("dt", {}, BOARD.texts[name]), element("dd", {}, BOARD.texts[text])]);
  return element("tr", { class: "facts" }, element("td", { colspan }, element("dl", {}, ...facts)));
}

function toggleFacts(button, row) {
  const [line, wasOpen] = [button.closest("tr"), openRows.delete(row)];
  button.setAttribute("aria-expanded", String(!wasOpen));
  if (wasOpen) return line.nextElementSibling.remove();
  openRows.add(row);
  line.after(factsRow(row, line.cells.length));
}

function rowsTable(state, rows) {
  const columns = rowColumns(state);
  const headings = columns.map(({ id, title }) => {
    const order = { [id]: "ascending", [`-${id}`]: "descending" }[state.sort];
    const onclick = () => go({ sort: { ascending: `-${id}`, descending: "" }[order] ?? id });
    const looks = { scope: "col", class: id === "model" && "name", "aria-sort": order };
    return element("th", looks, element("button", { id: `sort-${id}`, onclick }, title));
  });
  const lines = rows.flatMap((row, index) => {
    const name = element("button", { "aria-expanded": String(openRows.has(row)), onclick: () => toggleFacts(name, row) }, row.label);
    const cells = columns.slice(1).map(({ cell }) => element("td", { class: cell(row)[2] && "best" }, cell(row)[0]));
    const line = element("tr", { class: "row" }, element("th", { scope: "row", class: "name" }, name), ...cells);
    const isFirst = state.case && !sortColumn(state) && row.track !== rows[index - 1]?.track;
    return [isFirst && trackRow(row.track, columns.length), line, openRows.has(row) && factsRow(row, columns.length)].filter(Boolean);
  });
  const used = Object.entries(BOARD.marks).filter(([mark]) => rows.some((row) => row.costs[1][0].includes(mark)));
  const help = "Select a model to see how its row was made, or a heading to sort. The arrow keys move among them. Bold is best in its case and track, with ties.";
  const table = oneStop(oneStop(scrolling("Rows", headings, lines), "thead button"), "tbody button");
  const notes = Object.keys(BOARD.explained).filter((mark) => table.textContent.includes(mark));
  return [aside(help), table, aside([...used.flat(), ...notes.map((mark) => BOARD.explained[mark])].join(" "))].filter(Boolean);
}

// The rows of the view, in its order, with its metric.
function csvText(state, rows) {
  const names = state.suite.csvColumns;
  const isOther = (metric) => metric in BOARD.metrics && metric !== state.metric;
  const kept = (cells) => cells.filter((_, index) => !isOther(names[index].replace(/_std$/, "")));
  return [names, ...rows.map((row) => row.csv)].map((cells) => `${kept(cells).join(",")}\n`).join("");
}
