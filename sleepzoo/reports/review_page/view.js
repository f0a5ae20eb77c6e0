// What the person is looking at, and which epochs are still to check.
"use strict";

/** How the page is displayed. In a study, these hold for every night. */
const settings = {
  /** Each channel's gain, by its name. The default is 1. */
  gains: {},
  /** Whether a channel is shown, by its name. By default, those that the page came with are. */
  shown: {},
  negativeUp: true,
  folded: false,
  moreStatistics: false,
  advance: "next",
  threshold: NIGHT.doubtfulBelow,
  ...readStored(store.settingsKey),
};

const view = {
  epoch: clamp(Math.trunc(readStored(`${NIGHT.key}-view`)?.epoch) || 0, 0, EPOCHS - 1),
  /** The other end of the range that is being selected, or null. */
  rangeFrom: null,
  /** The channel that the gain keys act on, or null for all. */
  selected: null,
  /** The queue that "the next to check" follows: the one that was last used. */
  queue: NIGHT.probabilities || !NIGHT.reference ? "doubtful" : "disagreeing",
};

function rememberView() {
  writeStored(store.settingsKey, settings);
  writeStored(`${NIGHT.key}-view`, { epoch: view.epoch });
}

/** The epochs that a stage key acts on: the selected range, or else the one that is shown. */
function selectedEpochs() {
  const ends = [view.epoch, view.rangeFrom ?? view.epoch];
  return Array.from({ length: Math.abs(ends[0] - ends[1]) + 1 }, (_, at) => Math.min(...ends) + at);
}

const nameOf = (epochs) => (epochs.length === 1 ? `Epoch ${epochs[0]}` : `Epochs ${epochs[0]}–${epochs.at(-1)}`);

/** Where a light would be set, in seconds: lights-off (0) at the start of the shown epoch, lights-on (1) at its end. */
const lightHere = (end) => Number((NIGHT.onset + EPOCH_SECONDS * (view.epoch + end)).toFixed(3));

const latenciesRestingOn = (epoch) => NIGHT.doubtfulLatencies.filter(({ epochs }) => epochs.includes(epoch));

/** The three kinds of epoch to check. An epoch leaves every queue when a person confirms or changes it. */
const QUEUES = {
  doubtful(epoch) {
    const isUnsure = NIGHT.modelLabelled[epoch] && (NIGHT.confidence[epoch] ?? 1) < settings.threshold;
    return !scoring.marks[epoch] && (isUnsure || latenciesRestingOn(epoch).length > 0);
  },
  disagreeing(epoch) {
    const pair = [scoring.stages[epoch], NIGHT.reference?.[epoch] ?? UNSCORED];
    return !scoring.marks[epoch] && !pair.includes(UNSCORED) && pair[0] !== pair[1];
  },
  unscored: (epoch) => !scoring.marks[epoch] && scoring.stages[epoch] === UNSCORED,
};

const epochsIn = (queue) => [...NIGHT.stages.keys()].filter(QUEUES[queue]);

/** "checked", "to-check" or "": the colour of an epoch's mark. */
function statusOf(epoch) {
  if (scoring.marks[epoch]) return "checked";
  return QUEUES.doubtful(epoch) || QUEUES.disagreeing(epoch) ? "to-check" : "";
}

/** One pass through a queue: first the epochs that a doubtful latency rests on, then the others in time order. */
class Round {
  /**
   * The search goes on after this epoch. It is not always the one on the screen: the page moves on by itself after
   * scoring, and the epoch that it lands on must not be skipped.
   */
  after = view.epoch - 1;
  #urgentShown = new Set();

  /** Return the next epoch and whether the round started again, or null if the queue is empty. */
  next(queue) {
    const waiting = epochsIn(queue);
    if (waiting.length === 0) return null;
    const isUrgent = (epoch) => queue === "doubtful" && latenciesRestingOn(epoch).length > 0;
    const urgent = waiting.find((epoch) => isUrgent(epoch) && !this.#urgentShown.has(epoch));
    const epoch = urgent ?? waiting.find((each) => !isUrgent(each) && each > this.after);
    this.after = urgent === undefined ? (epoch ?? -1) : -1;
    if (urgent !== undefined) this.#urgentShown.add(urgent);
    if (epoch !== undefined) return { epoch, wrapped: false };
    this.#urgentShown.clear();
    return { ...this.next(queue), wrapped: true };
  }

  previous(queue) {
    const waiting = epochsIn(queue);
    if (waiting.length === 0) return null;
    this.after = waiting.findLast((epoch) => epoch < view.epoch) ?? waiting.at(-1);
    return { epoch: this.after, wrapped: this.after >= view.epoch };
  }

  /** Go on from an epoch that was scored. After an urgent one, the round still starts at the night's beginning. */
  scored(epoch) {
    if (!this.#urgentShown.has(epoch)) this.after = epoch;
  }
}

const round = new Round();
