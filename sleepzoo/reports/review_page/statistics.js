// The same sleep statistics as domain/statistics.py, and the same agreement as domain/metrics.py.
"use strict";

const EPOCH_MINUTES = EPOCH_SECONDS / 60;
const PERSISTENT_SLEEP_EPOCHS = 20;

/** `lights` are the first epoch in bed and one past the last. Where one is null, the scored epochs set that end. */
function sleepStatistics(stages, [lightsOff, lightsOn]) {
  const isScored = (stage) => stage !== UNSCORED;
  const isAsleep = (stage) => stage > W;
  const count = (list, stage) => list.filter((each) => each === stage).length;
  const countChanges = (list, test) => list.filter((stage, at) => at > 0 && test(list[at - 1], stage)).length;

  const first = lightsOff ?? (stages.some(isScored) ? stages.findIndex(isScored) : stages.length);
  const inBed = stages.slice(first, lightsOn ?? stages.findLastIndex(isScored) + 1);
  const asleep = inBed.filter(isAsleep).length;
  const onset = inBed.findIndex(isAsleep);
  // From the first sleep to the last, so that the final awakening is not counted.
  const sleepPeriod = asleep ? inBed.slice(onset, inBed.findLastIndex(isAsleep) + 1) : [];
  const latencyOf = (stage) => (inBed.includes(stage) ? (inBed.indexOf(stage) - onset) * EPOCH_MINUTES : null);
  const sleepAsText = inBed.map((stage) => (isAsleep(stage) ? "z" : " ")).join("");
  const persistent = sleepAsText.indexOf("z".repeat(PERSISTENT_SLEEP_EPOCHS));

  const statistics = {
    time_in_bed_min: inBed.length * EPOCH_MINUTES,
    total_sleep_time_min: asleep * EPOCH_MINUTES,
    sleep_efficiency_pct: inBed.length ? (100 * asleep) / inBed.length : null,
    sleep_latency_min: asleep ? onset * EPOCH_MINUTES : null,
    rem_latency_min: latencyOf(REM),
    waso_min: asleep ? count(inBed.slice(onset), W) * EPOCH_MINUTES : null,
    unscored_min: count(inBed, UNSCORED) * EPOCH_MINUTES,
    awakenings: countChanges(sleepPeriod.filter(isScored), (before, after) => isAsleep(before) && after === W),
    transitions: countChanges(inBed.filter(isScored), (before, after) => before !== after),
    sleep_period_min: asleep ? sleepPeriod.length * EPOCH_MINUTES : null,
    persistent_sleep_latency_min: persistent < 0 ? null : persistent * EPOCH_MINUTES,
    waso_within_sleep_period_min: asleep ? count(sleepPeriod, W) * EPOCH_MINUTES : null,
    n2_latency_min: latencyOf(N2),
    n3_latency_min: latencyOf(N3),
  };
  STAGES.forEach((label, stage) => {
    statistics[`${label}_min`] = count(inBed, stage) * EPOCH_MINUTES;
    if (stage !== W) statistics[`${label}_pct`] = asleep ? (100 * count(inBed, stage)) / asleep : null;
  });
  return statistics;
}

/** Accuracy and Cohen's kappa over the epochs that both scored; null where undefined. */
function agreement(stages, reference) {
  const ours = STAGES.map(() => 0);
  const theirs = STAGES.map(() => 0);
  let total = 0;
  let same = 0;
  stages.forEach((stage, epoch) => {
    if (stage === UNSCORED || reference[epoch] === UNSCORED) return;
    ours[stage] += 1;
    theirs[reference[epoch]] += 1;
    total += 1;
    if (stage === reference[epoch]) same += 1;
  });
  const byChance = ours.reduce((sum, count, stage) => sum + count * theirs[stage], 0) / Math.max(total, 1);
  return {
    accuracy: total ? same / total : null,
    kappa: total > byChance ? (same - byChance) / (total - byChance) : null,
  };
}
