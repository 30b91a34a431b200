const find = (selector) => document.querySelector(selector);
const NO_ROW = "No row matches this view. Choose another track, case or model, or show all rows.";

function fillControls(state) {
  const { suite } = state;
  const choices = {
    suite: BOARD.suites.map(({ name, question }) => [`${name}: ${question}`, name]),
    track: [["all", ""], ...BOARD.tracks.map((track) => [track, track])],
    case: [["all", ""], ...suite.cases.map((name) => [name, name])],
    metric: suite.metrics.map((metric) => [BOARD.metrics[metric], metric]),
  };
  const isNewSuite = find("#name").dataset.suite !== suite.name;
  for (const [name, options] of Object.entries(choices)) {
    const select = find(`select[name=${name}]`);
    if (isNewSuite) select.replaceChildren(...options.map(([text, value]) => new Option(text, value)));
    select.value = name === "suite" ? suite.name : state[name];
  }
  if (isNewSuite) {
    const box = (value) => element("label", {}, element("input", { type: "checkbox", name: "model", value }), value);
    find("#models div").replaceChildren(...suite.models.map(box));
  }
  for (const box of document.getElementsByName("model")) box.checked = state.models.includes(box.value);
  find("#models summary").textContent = `Models: ${state.models.length ? `${state.models.length} of ${suite.models.length}` : "all"}`;
  find("#reset").hidden = !state.track && !state.models.length;
  find("#name").dataset.suite = suite.name;
}

// Those of the view's cases and metric, with the points of its models.
function plots(state) {
  const wanted = ({ suite, metric, case: name }) =>
    suite === state.suite.name && metric === state.metric && (!state.case || name === state.case);
  const templates = [...document.querySelectorAll("template")].filter((template) => wanted(template.dataset));
  const drawn = templates.map((template) => template.content.firstElementChild.cloneNode(true));
  for (const point of drawn.flatMap((plot) => [...plot.querySelectorAll(".point")])) {
    // The page names a point itself, on focus too.
    point.setAttribute("aria-label", point.firstElementChild.textContent);
    point.firstElementChild.remove();
    if (!isShown(state, point.dataset)) point.remove();
  }
  return drawn.filter((plot) => plot.querySelector(".point")).map((plot) => oneStop(plot, ".point"));
}

// They set every method against the others, so the view's track and models do not narrow them.
function prices({ suite }) {
  const templates = [...document.querySelectorAll("template[data-metric=prices]")];
  const plotOf = (title) => templates.find(({ dataset }) => dataset.suite === suite.name && dataset.case === title);
  const parts = (table) => [...plainTable({ track: "", models: [] }, table), plotOf(table.title).content.cloneNode(true)];
  return suite.prices.flatMap(parts);
}

function fill(selector, parts, otherwise) {
  find(selector).replaceChildren(...(parts.length || !otherwise ? parts : [nothing(otherwise)]));
}

let drawnAddress;

function render() {
  if (drawnAddress === location.hash) return fillControls(readState());
  drawnAddress = location.hash;
  const state = readState();
  const { suite } = state;
  const [rows, focused] = [shownRows(state), document.activeElement?.id];
  fillControls(state);
  find("#name").textContent = `Suite ${suite.name}: ${suite.question}`;
  find("#cases").textContent = `Error against cost on ${state.case || "all cases"}`;
  for (const name of ["description", "headline", "unranked"]) find(`#${name}`).textContent = suite[name];
  find("#about").textContent = suite.about[suite.cases.indexOf(state.case)] ?? "";
  fill("#ranking", suite.ranking.flatMap((table) => plainTable(state, table)), "No model of this view has every case, so none is ranked.");
  find("#prices").hidden = !suite.prices.length;
  fill("#prices div", prices(state));
  find("#posteriors").hidden = !suite.posteriors.length;
  fill("#posteriors div", suite.posteriors.flatMap((table) => plainTable({ track: "", models: [] }, table)));
  fill("#scorecard", plainTable(state, suite.scorecard, "h2"));
  fill("#plots", plots(state), rows.length && "No row of this view has a cost in solves, so there is no plot.");
  fill("#rows", rows.length ? rowsTable(state, rows) : [], NO_ROW);
  fill("#advice", plainTable(state, suite.advice, "h2"));
  for (const name of ["saving", "transfers"]) {
    fill(`#${name} div`, suite[name].flatMap((table) => plainTable(state, table)), NO_ROW);
    find(`#${name}`).hidden = !suite[name].length;
  }
  find("#csv").textContent = `Download ${rows.length} ${rows.length === 1 ? "row" : "rows"} as CSV`;
  find("#csv").disabled = !rows.length;
  find("#tip").hidden = true;
  // A table that scrolls must take the focus, for the arrow keys to move it.
  for (const region of document.querySelectorAll(".scroll")) {
    if (region.scrollWidth > region.clientWidth && !region.querySelector("button")) region.tabIndex = 0;
  }
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

function changed({ target }) {
  if (target.name === "model") {
    go({ models: [...document.querySelectorAll("[name=model]:checked")].map((box) => box.value) });
  } else if (target.name === "suite") {
    const [suite, before] = [BOARD.suites.find(({ name }) => name === target.value), readState()];
    const models = before.models.filter((model) => suite.models.includes(model));
    go({ suite, models, case: ["", ...suite.cases].includes(before.case) ? before.case : suite.firstCase });
  } else {
    go({ [target.name]: target.value });
    if (target.name === "case") find("#cases").scrollIntoView();
  }
}

function save(text, ...words) {
  const href = URL.createObjectURL(new Blob([`\ufeff${text}`], { type: "text/csv" }));
  element("a", { href, download: `${["bench_pde", ...words].filter(Boolean).join("-")}.csv` }).click();
}

function download() {
  const state = readState();
  save(csvText(state, shownRows(state)), state.suite.name, state.case, state.track, ...state.models.slice(0, 3), state.metric);
}

function showTip({ target, type }) {
  const [tip, point] = [find("#tip"), target.closest?.(".point")];
  tip.hidden = !point || type.endsWith("out");
  if (tip.hidden) return;
  tip.textContent = point.getAttribute("aria-label");
  tip.style.left = "0";
  const { left, bottom } = point.querySelector(".marker").getBoundingClientRect();
  const room = document.documentElement.clientWidth - tip.offsetWidth - 4;
  tip.style.left = `${scrollX + Math.max(4, Math.min(left, room))}px`;
  tip.style.top = `${scrollY + bottom + 10}px`;
}

document.addEventListener("change", changed);
for (const type of ["pointerover", "pointerout", "focusin", "focusout"]) document.addEventListener(type, showTip);
for (const type of ["hashchange", "pageshow"]) addEventListener(type, render);
find("#csv").onclick = download;
for (const name of ["prices", "posteriors"]) {
  find(`#${name}-csv`).onclick = () => save(readState().suite[`${name}Csv`], readState().suite.name, name);
}
find("#reset").onclick = () => go({ track: "", models: [] });
render();
