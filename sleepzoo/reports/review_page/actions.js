// What a person can do. Each action changes `scoring`, `view` or `settings`, and the page is then drawn again.
"use strict";

const GAIN_STEP = Math.SQRT2;
const MOST_GAIN = 64;

function show() {
  showPanels();
  showChannelList();
  drawOverview();
  drawTraces();
}

/** Run an action. It may return a message, which shows until the next action. */
function perform(action) {
  byId("message").textContent = action() ?? "";
  rememberView();
  show();
}

function goTo(epoch) {
  view.epoch = round.after = clamp(epoch, 0, EPOCHS - 1);
}

/** Go to an epoch. With Shift, also select the range that leads to it. */
function clickOn(epoch, { shiftKey }) {
  if (shiftKey) view.rangeFrom ??= view.epoch;
  goTo(epoch);
}

/** Go to the next epoch of a queue, or with a direction of -1 to the previous one. */
function jump(queue, direction = 1) {
  view.queue = queue;
  const found = direction > 0 ? round.next(queue) : round.previous(queue);
  if (found === null) {
    if (queue === "doubtful" && !NIGHT.probabilities) return "This scoring has no probabilities, so none is doubtful.";
    if (queue === "disagreeing" && !NIGHT.reference) return "There is no second scoring to compare with.";
    return `No ${queue} epoch is left to check.`;
  }
  const hasMoved = found.epoch !== view.epoch;
  view.epoch = found.epoch;
  if (!hasMoved) return `This epoch is the next ${queue} one.`;
  return found.wrapped ? `Started again from the ${direction > 0 ? "first" : "last"} one.` : "";
}

/** Apply the edit that `makeEdit` returns. If it is refused, return the reason. */
function edit(makeEdit) {
  if (!store.acceptsEdits) return "Nothing was changed, because edits cannot be saved now.";
  store.beforeEdit();
  const wanted = makeEdit();
  if (leavesNoTimeInBed(wanted)) return "Not changed: no epoch would lie between lights-off and lights-on.";
  scoring.apply(wanted);
  store.afterEdit();
  return null;
}

/** Give the selected epochs a stage, or with no stage confirm them. */
function setStage(stage) {
  const epochs = selectedEpochs();
  const before = scoring.stages[view.epoch];
  const refusal = edit(() => scoring.editOf(epochs, stage));
  if (refusal) return refusal;

  view.rangeFrom = null;
  round.scored(epochs.at(-1));
  if (settings.advance === "next") view.epoch = Math.min(epochs.at(-1) + 1, EPOCHS - 1);
  const next = settings.advance === "queue" ? jump(view.queue) : "";
  if (epochs.length > 1) return `${nameOf(epochs)}: ${stage === undefined ? "confirmed" : labelOf(stage)}. ${next}`;
  const done = (stage ?? before) === before ? "confirmed" : `changed to ${labelOf(stage)}`;
  return `${nameOf(epochs)}: ${labelOf(before)} ${done}. ${next}`;
}

function toggleRange() {
  view.rangeFrom = view.rangeFrom === null ? view.epoch : null;
  return view.rangeFrom === null ? "" : "Move to the other end of the range, then set a stage. Esc cancels.";
}

/** Set lights-off (0) or lights-on (1) here, or remove it if it is here already. */
function setLight(end) {
  const title = ["Lights-off", "Lights-on"][end];
  const seconds = scoring.pairs[LIGHTS][end] === lightHere(end) ? null : lightHere(end);
  const refusal = edit(() => ({ [LIGHTS]: scoring.pairs[LIGHTS].with(end, seconds) }));
  return refusal ?? (seconds === null ? `${title} is removed.` : `${title} is at ${clockOf(view.epoch + end)}.`);
}

function undo(redo = false) {
  store.beforeEdit();
  const moved = redo ? scoring.redo() : scoring.undo();
  if (moved === undefined) return `There is nothing to ${redo ? "redo" : "undo"}.`;
  store.afterEdit();
  const epochs = Object.keys(moved).filter((key) => key !== LIGHTS);
  if (epochs.length > 0) goTo(Number(epochs[0]));
  return `${redo ? "Redid" : "Undid"} the edit of ${epochs.length > 0 ? nameOf(epochs).toLowerCase() : "the lights"}.`;
}

function changeGain(factor) {
  for (const channel of view.selected ? [view.selected] : shownChannels()) {
    // Rounded, so that a step up and a step down come back to exactly 1.
    const steps = Math.round(Math.log(gainOf(channel) * factor) / Math.log(GAIN_STEP));
    settings.gains[channel.name] = clamp(GAIN_STEP ** steps, 1 / MOST_GAIN, MOST_GAIN);
  }
}

function toggle(setting) {
  settings[setting] = !settings[setting];
}
