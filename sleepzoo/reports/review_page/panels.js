// The parts of the page that are text: statistics, buttons, counts and who gave the epoch its stage.
"use strict";

const STAGE_KEYS = new Map([[W, "W"], [N1, "1"], [N2, "2"], [N3, "3"], [REM, "R"], [UNSCORED, "X"]]);
// On each side of the epoch that is shown.
const NEIGHBOURS = 5;
// The statistics after these are shown on request, to keep the overview low.
const MAIN_STATISTICS = 8;
const STATISTICS_AT_FIRST = sleepStatistics(NIGHT.stages, lightsAsEpochs(scoring.original));

const stageButtons = new Map();
const neighbourButtons = new Map();
const hiddenNotices = new Set();
/** What the person must know about their edits, the newest first. Each stays until they hide it. */
const alerts = [];

/** Make the parts that depend on the night, but not on the edits. */
function buildPanels() {
  if (store.name) {
    byId("name").textContent = byId("name").title = store.name;
    document.title = `${store.name} · Sleep review`;
  }
  byId("night").classList.toggle("with-reference", NIGHT.reference !== null);
  byId("epoch").max = EPOCHS - 1;

  for (const [stage, key] of STAGE_KEYS) {
    const parts = [element("b", {}, labelOf(stage)), element("span", {}), " ", element("kbd", {}, key)];
    const title = stage === UNSCORED ? "Leave unscored" : `Set ${labelOf(stage)}`;
    const button = element("button", { title }, ...parts);
    button.style.setProperty("--colour", colourOf(stage));
    stageButtons.set(stage, byId("stage-buttons").appendChild(button));
  }
  for (let offset = -NEIGHBOURS; offset <= NEIGHBOURS; offset++) {
    const button = element("button", { tabIndex: -1 });
    button.setAttribute("aria-current", offset === 0);
    neighbourButtons.set(offset, byId("neighbours").appendChild(button));
  }

  const thresholds = new Set([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, NIGHT.doubtfulBelow].sort());
  byId("threshold").append(...[...thresholds].map((value) => element("option", { value }, percent(value))));
  byId("threshold-label").hidden = byId("next-doubtful").hidden = NIGHT.probabilities === null;
  byId("next-disagreeing").hidden = NIGHT.reference === null;
}

function showPanels() {
  showNotices();
  showStatistics();
  showTools();
  showVerdict();
  showNeighbours();
  showSaved();
}

/** List the warnings to show. One about a latency is removed once the epochs that it rests on are checked. */
function currentNotices() {
  const latencies = NIGHT.doubtfulLatencies.filter(({ epochs }) => epochs.some((epoch) => !scoring.marks[epoch]));
  const hasLights = lightsAsEpochs().some((epoch) => epoch !== null);
  // The only hint is to set the lights.
  const others = NIGHT.notices.filter((text) => !(hasLights && text.startsWith("Hint:")));
  const notices = [...latencies.map(({ message }) => `Warning: ${message}`), ...others];
  return [...alerts, ...notices.filter((text) => !hiddenNotices.has(text))];
}

function hideNotices() {
  alerts.length = 0;
  for (const text of currentNotices()) hiddenNotices.add(text);
}

function showNotices() {
  const notices = currentNotices();
  byId("warnings").hidden = notices.length === 0;
  // Replacing them for nothing would scroll a long list back to its top.
  if (byId("notices").textContent === notices.join("")) return;
  const paragraph = (text) => element("p", { className: alerts.includes(text) ? "notice alert" : "notice" }, text);
  byId("notices").replaceChildren(...notices.map(paragraph));
}

function formatStatistic(name, value) {
  if (value === null) return "n/a";
  if (name.endsWith("_min")) return `${value} min`;
  return name.endsWith("_pct") ? `${value.toFixed(1)}%` : String(value);
}

function showStatistics() {
  const now = sleepStatistics(scoring.stages, lightsAsEpochs());
  const row = (title, text, properties = {}) =>
    element("tr", {}, element("th", { scope: "row" }, title), element("td", properties, text));

  /** Highlight a value that the edits have changed. Its tooltip gives the earlier value. */
  function statisticRow(title, name, format) {
    const [text, before] = [format(now), format(STATISTICS_AT_FIRST)];
    return row(title, text, { id: name, ...(text !== before && { className: "moved", title: `It was ${before}` }) });
  }

  const sleep = Object.entries(NIGHT.titles).map(([name, title]) =>
    statisticRow(title, name, (statistics) => formatStatistic(name, statistics[name])),
  );
  const more = sleep.splice(MAIN_STATISTICS);
  ["Lights off", "Lights on"].forEach((title, end) => {
    const epoch = lightsAsEpochs()[end];
    more.push(row(title, epoch === null ? "not set" : clockOf(epoch), { id: ["off-at", "on-at"][end] }));
  });
  const stages = STAGES.map((label) =>
    statisticRow(label, `${label}_min`, (statistics) => {
      const share = statistics[`${label}_pct`] ?? null;
      return `${statistics[`${label}_min`]} min${share === null ? "" : ` (${Math.round(share)}%)`}`;
    }),
  );
  stages.push(statisticRow("Unscored", "unscored_min", (statistics) => `${statistics.unscored_min} min`));
  for (const [mark, title] of [["confirmed", "Confirmed"], ["changed", "Changed"]]) {
    stages.push(row(title, `${scoring.marks.filter((each) => each === mark).length} of ${EPOCHS}`, { id: mark }));
  }
  if (NIGHT.reference) {
    const { accuracy, kappa } = agreement(scoring.stages, NIGHT.reference);
    sleep.push(row("Agreement", accuracy === null ? "n/a" : percent(accuracy), { id: "accuracy" }));
    stages.push(row("Cohen's κ", kappa?.toFixed(2) ?? "n/a", { id: "kappa" }));
  }
  byId("sleep").replaceChildren(...sleep);
  byId("stages").replaceChildren(...stages);
  byId("more").replaceChildren(...more);
  byId("more").hidden = !settings.moreStatistics;
  byId("night").hidden = byId("show-more").hidden = settings.folded;
}

function showTools() {
  const { epoch } = view;
  byId("epoch").value = epoch;
  byId("clock").textContent = clockOf(epoch);
  for (const [stage, button] of stageButtons) {
    const probability = NIGHT.probabilities?.[epoch]?.[stage];
    const isModels = NIGHT.probabilities !== null && stage !== UNSCORED;
    button.setAttribute("aria-pressed", stage === scoring.stages[epoch]);
    button.style.setProperty("--probability", percent(probability ?? 0));
    // Rounded down, so that an epoch just below the threshold does not seem to reach it.
    const shown = probability === undefined ? "–" : `${Math.floor(100 * probability + 1e-6)}%`;
    button.querySelector("span").textContent = isModels ? shown : "";
  }
  for (const name in QUEUES) {
    const waiting = epochsIn(name).length;
    byId(name).textContent = waiting;
    byId(name).classList.toggle("done", waiting === 0);
  }
  byId("next-unscored").hidden = !NIGHT.stages.includes(UNSCORED);
  byId("undo").disabled = scoring.edits.length === 0;
  byId("redo").disabled = scoring.undone.length === 0;
  byId("gain-of").textContent = `Gain of ${view.selected?.name ?? "all"}`;
  const pressed = {
    range: view.rangeFrom !== null,
    "lights-off": scoring.pairs[LIGHTS][0] === lightHere(0),
    "lights-on": scoring.pairs[LIGHTS][1] === lightHere(1),
    "show-overview": !settings.folded,
    "show-more": settings.moreStatistics,
  };
  for (const [id, isPressed] of Object.entries(pressed)) byId(id).setAttribute("aria-pressed", isPressed);
  byId("negative-up").checked = settings.negativeUp;
  byId("advance").value = settings.advance;
  byId("threshold").value = settings.threshold;
}

/** Say who gave this epoch its stage, and any reason to doubt it. */
function showVerdict() {
  const { epoch } = view;
  const [stage, mark] = [scoring.stages[epoch], scoring.marks[epoch]];
  const said = (text, className = "") => element("span", { className }, text);
  const parts = [element("b", {}, stage === UNSCORED ? "Unscored" : labelOf(stage))];
  if (mark) {
    const from = stage === NIGHT.stages[epoch] ? "" : ` from ${labelOf(NIGHT.stages[epoch])}`;
    parts.push(said(`${mark}${from}`, "checked"));
  } else if (NIGHT.modelLabelled[epoch]) {
    parts.push(Object.assign(said("model-labelled"), { title: NIGHT.models }));
    if (QUEUES.doubtful(epoch)) parts.push(said("doubtful", "to-check"));
  }
  if (NIGHT.reference) {
    parts.push(said(`reference ${labelOf(NIGHT.reference[epoch])}`, QUEUES.disagreeing(epoch) ? "to-check" : ""));
  }
  if (!mark) parts.push(...latenciesRestingOn(epoch).map(({ title }) => said(`${title} rests on it`, "to-check")));
  const [lightsOff, lightsOn] = lightsAsEpochs();
  if (epoch < (lightsOff ?? 0) || epoch >= (lightsOn ?? EPOCHS)) parts.push(said("lights are on"));
  if (NIGHT.faults[epoch]) parts.push(said(NIGHT.faults[epoch], "to-check"));
  if (view.rangeFrom !== null) parts.unshift(said(`${nameOf(selectedEpochs())} selected`, "in-range"));
  byId("verdict").replaceChildren(...parts.flatMap((part) => [" · ", part]).slice(1));
}

function showNeighbours() {
  const range = view.rangeFrom === null ? [] : selectedEpochs();
  for (const [offset, button] of neighbourButtons) {
    const epoch = view.epoch + offset;
    button.disabled = epoch < 0 || epoch >= EPOCHS;
    if (button.disabled) continue;
    button.textContent = button.dataset.stage = labelOf(scoring.stages[epoch]);
    button.className = statusOf(epoch);
    button.classList.toggle("in-range", range.includes(epoch));
    button.title = `Epoch ${epoch}`;
    button.style.setProperty("--colour", colourOf(scoring.stages[epoch]));
  }
}

function showSaved() {
  byId("saved").textContent = store.status;
  byId("saved").classList.toggle("pending", store.isPending);
  byId("no-storage").textContent = store.problem;
  byId("no-storage").hidden = !store.problem;
}
