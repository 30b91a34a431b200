// The view lives in the address alone. Controls write it there, and all else is drawn from it.
const BOARD = JSON.parse(document.getElementById("board").textContent);

function defaults(suite) {
  return { suite: BOARD.suites[0].name, case: suite.firstCase, track: "", metric: suite.metrics[0], sort: "" };
}

// Whatever the suite does not have falls back to its default. An empty case or track means all.
function readState() {
  const given = new URLSearchParams(location.hash.slice(1));
  const suite = BOARD.suites.find((one) => one.name === given.get("suite")) ?? BOARD.suites[0];
  const among = (name, valid) => (valid.includes(given.get(name)) ? given.get(name) : defaults(suite)[name]);
  return {
    suite,
    case: among("case", ["", ...suite.cases]),
    track: among("track", BOARD.tracks),
    metric: among("metric", suite.metrics),
    models: suite.models.filter((model) => given.getAll("model").includes(model)),
    sort: given.get("sort") ?? "",
  };
}

function go(changes) {
  const state = { ...readState(), ...changes };
  const address = new URLSearchParams({ suite: state.suite.name });
  for (const name of ["case", "track", "metric", "sort"]) {
    if (state[name] !== defaults(state.suite)[name]) address.set(name, state[name]);
  }
  for (const model of state.models) address.append("model", model);
  location.hash = address;
  render();
}

// `line` is a row, a line of a table, or a point's data. One that is about no model always shows.
function isShown(state, { model, track }) {
  if (!model) return true;
  return (!state.track || track === state.track) && (!state.models.length || state.models.includes(model));
}
