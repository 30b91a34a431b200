// The view lives in the address alone. The menus write it there, and the page shows what it names.
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const articles = all("article");
let shownAddress;

// On a phone, each line of a table is a card, and its cells carry their headings.
function labelCells(table) {
  const headings = [...table.tHead.rows[0].cells];
  for (const cell of all("tr:not(.opened) > td", table)) {
    const heading = headings[cell.cellIndex];
    cell.dataset.heading = [...heading.childNodes].map((part) => part.textContent.trim()).filter(Boolean).join("\n");
    cell.classList.toggle("empty", ["", "–"].includes(cell.textContent));
    if (heading.dataset.model) Object.assign(cell.dataset, { model: heading.dataset.model, kind: heading.dataset.kind });
  }
}

// The Tab key stops once among these buttons, and the arrow keys go from one to the next.
function oneTabStop(buttons) {
  const stopAt = (chosen) => buttons.forEach((button) => (button.tabIndex = button === chosen ? 0 : -1));
  for (const button of buttons) {
    button.onfocus = () => stopAt(button);
    button.onkeydown = (event) => {
      const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[event.key];
      if (!step) return;
      event.preventDefault();
      const ordered = all("button", button.closest("table")).filter((other) => buttons.includes(other));
      ordered[ordered.indexOf(button) + step]?.focus();
    };
  }
  stopAt(buttons[0]);
}

// Whatever the suite does not have falls back to the menu's default.
function choose(article, name, wanted) {
  const menu = article.querySelector(`select[name=${name}]`);
  const options = [...menu.options];
  const chosen = options.find((one) => one.value === wanted) ?? options.find((one) => one.defaultSelected) ?? options[0];
  menu.value = chosen.value;
  for (const part of all(`[data-${name}]`, article)) part.hidden = part.dataset[name] !== chosen.value;
}

function show() {
  shownAddress = location.hash;
  const address = new URLSearchParams(location.hash.slice(1));
  const parts = articles.filter((one) => one.dataset.suite === address.get("suite"));
  const article = parts.find((one) => one.dataset.dimension === (address.get("dimension") ?? "2")) ?? parts[0] ?? articles[0];
  for (const other of articles) other.hidden = other !== article;
  all("nav a").forEach((link, index) => (link.ariaCurrent = articles[index] === article ? "page" : null));
  for (const name of ["metric", "case"]) choose(article, name, address.get(name));
  const [boxes, named] = [all("[name=model]", article), address.getAll("model")];
  const isChosen = named.includes("") || boxes.some((box) => named.includes(box.value));
  for (const box of boxes) box.checked = isChosen ? named.includes(box.value) : box.defaultChecked;
  const models = boxes.filter((box) => box.checked).map((box) => box.value);
  for (const part of all(".errors [data-model]", article)) part.hidden = !models.includes(part.dataset.model);
  return article;
}

// A link, a copied address or the Back button also brings the reader to what was changed last.
function follow() {
  if (shownAddress === location.hash) return;
  const lastChanged = [...new URLSearchParams(location.hash.slice(1)).keys()].at(-1);
  const article = show();
  if (lastChanged === "case") article.querySelector(".cases").scrollIntoView();
  else scrollTo(0, 0);
}

function changed({ target }) {
  const article = target.closest("article");
  const address = new URLSearchParams(location.hash.slice(1));
  address.set("suite", article.dataset.suite);
  if (article.dataset.dimension !== "2") address.set("dimension", article.dataset.dimension);
  address.delete(target.name);
  const values = target.name === "model" ? all("[name=model]:checked", article).map((box) => box.value) : [target.value];
  for (const value of values.length ? values : [""]) address.append(target.name, value);
  location.hash = address;
  show();
}

// Unknown values stay last in both directions.
function sortBy(heading) {
  const table = heading.closest("table");
  const direction = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of all("[aria-sort]", table)) other.ariaSort = null;
  heading.ariaSort = direction > 0 ? "ascending" : "descending";
  const key = (body) => direction * Number(body.rows[0].cells[heading.cellIndex].dataset.key ?? direction * 1e300);
  for (const group of all(".group", table)) group.remove();
  table.append(...[...table.tBodies].sort((a, b) => key(a) - key(b)));
}

function clicked({ target }) {
  if (target.matches("thead button")) return sortBy(target.parentNode);
  if (!target.matches("[aria-expanded]")) return;
  const details = target.closest("tr").nextElementSibling;
  details.hidden = !details.hidden;
  target.ariaExpanded = String(!details.hidden);
}

// Markers may overlap, so the tip names the nearest marker, or else the name under the pointer.
function showTip({ target, clientX, clientY }) {
  const tip = document.getElementById("tip");
  const distance = (point) => {
    const { x, y, width, height } = point.querySelector(".marker").getBoundingClientRect();
    return Math.hypot(x + width / 2 - clientX, y + height / 2 - clientY);
  };
  const points = target.closest(".plot") ? all(".point", target.closest(".plot")) : [];
  const nearest = points.filter((point) => distance(point) < 12).sort((a, b) => distance(a) - distance(b))[0];
  const point = target.closest(".point text")?.parentNode ?? nearest;
  tip.hidden = !point;
  if (!point) return;
  tip.textContent = point.ariaLabel;
  tip.style.left = "0";
  const room = document.documentElement.clientWidth - tip.offsetWidth - 4;
  tip.style.left = `${scrollX + Math.max(4, Math.min(clientX, room))}px`;
  tip.style.top = `${scrollY + clientY + 16}px`;
}

for (const table of all("table")) {
  labelCells(table);
  for (const part of ["thead", "tbody"]) oneTabStop(all(`${part} button`, table));
}
for (const title of all(".point title")) {
  title.parentNode.ariaLabel = title.textContent;
  title.remove();
}
document.addEventListener("change", changed);
document.addEventListener("click", clicked);
for (const type of ["pointermove", "pointerdown"]) document.addEventListener(type, showTip);
addEventListener("hashchange", follow);
follow();
