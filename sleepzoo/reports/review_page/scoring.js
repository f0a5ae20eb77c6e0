// The scoring as a person has edited it, with undo and redo.
"use strict";

// A scoring is an object of pairs: [stage, mark] under each epoch's number, and under this key the lights that a
// person set, as [off, on] in seconds from the recording's start. Either light may be null.
const LIGHTS = "lights";

const pairsOf = ({ stages, marks, reviewedLights }) => ({
  ...stages.map((stage, epoch) => [stage, marks[epoch]]),
  [LIGHTS]: reviewedLights,
});
const isSamePair = (one, other) => one[0] === other[0] && one[1] === other[1];
const differingKeys = (some, all) => Object.keys(some).filter((key) => !isSamePair(some[key], all[key]));

/**
 * An edit is an object of the pairs that it replaces. The scoring is the original with all edits applied in order, so
 * undo only has to drop the last edit.
 */
class Scoring {
  original = pairsOf(NIGHT);

  constructor() {
    this.restore([], []);
  }

  restore(edits, undone) {
    Object.assign(this, { edits, undone });
    this.#replay();
  }

  /** Make the edit that sets a stage, or with no stage confirms each epoch as it is. */
  editOf(epochs, stage) {
    const pairFor = (epoch) => {
      const [originalStage, originalMark] = this.original[epoch];
      const wanted = stage ?? this.stages[epoch];
      return [wanted, wanted === originalStage ? originalMark || "confirmed" : "changed"];
    };
    return Object.fromEntries(epochs.map((epoch) => [epoch, pairFor(epoch)]));
  }

  apply(edit) {
    if (differingKeys(edit, this.pairs).length > 0) this.restore([...this.edits, edit], []);
  }

  /** Undo and redo return the edit, or undefined if there is none. */
  undo() {
    return this.#moveLast(this.edits, this.undone);
  }

  redo() {
    return this.#moveLast(this.undone, this.edits);
  }

  /** Accept pairs that were set elsewhere. They leave the history, so that undo never reverses another's work. */
  accept(pairs) {
    Object.assign(this.original, pairs);
    const without = (edits) =>
      edits
        .map((edit) => Object.fromEntries(Object.entries(edit).filter(([key]) => !(key in pairs))))
        .filter((edit) => Object.keys(edit).length > 0);
    this.restore(without(this.edits), without(this.undone));
  }

  #moveLast(from, to) {
    if (from.length === 0) return undefined;
    to.push(from.pop());
    this.#replay();
    return to.at(-1);
  }

  #replay() {
    this.pairs = Object.assign({}, this.original, ...this.edits);
    this.stages = NIGHT.stages.map((_, epoch) => this.pairs[epoch][0]);
    this.marks = NIGHT.stages.map((_, epoch) => this.pairs[epoch][1]);
  }
}

const scoring = new Scoring();

/** The first epoch in bed and one past the last, each null if it has no light. A person's lights come first. */
function lightsAsEpochs(pairs = scoring.pairs) {
  // An epoch is in bed if its middle is.
  const epochAt = (seconds) => clamp(Math.ceil((seconds - NIGHT.onset) / EPOCH_SECONDS - 0.5), 0, EPOCHS);
  const own = pairs[LIGHTS].map((seconds) => (seconds === null ? null : epochAt(seconds)));
  const [off, on] = own.map((epoch, end) => epoch ?? NIGHT.lights[end]);
  // As in domain/lights.py, a light from elsewhere is not used if it would put lights-on before lights-off.
  return off !== null && on !== null && off >= on ? own : [off, on];
}

/** Whether the lights would have no epoch between them after this edit. There are no statistics for such a night. */
function leavesNoTimeInBed(edit) {
  const pairs = { ...scoring.pairs, ...edit };
  const stages = NIGHT.stages.map((_, epoch) => pairs[epoch][0]);
  const lights = lightsAsEpochs(pairs);
  const hasBothEnds = !lights.includes(null) || stages.some((stage) => stage !== UNSCORED);
  return hasBothEnds && sleepStatistics(stages, lights).time_in_bed_min === 0;
}
