// The whole night on one time axis: marks, hypnograms, probabilities and spectrogram.
"use strict";

const OVERVIEW = { left: 76, right: 6, marks: 9, gap: 4, axis: 15 };

/** Find the epoch under a point of the overview, `x` pixels from its left edge. */
function overviewEpochAt(x) {
  const span = byId("overview").clientWidth - OVERVIEW.left - OVERVIEW.right;
  return clamp(Math.floor(((x - OVERVIEW.left) / span) * EPOCHS), 0, EPOCHS - 1);
}

function drawOverview() {
  if (settings.folded) return;
  const { pen, width, height } = prepareCanvas(byId("overview"));
  const { left, right, marks, gap, axis } = OVERVIEW;
  const x = (epoch) => left + ((width - left - right) * epoch) / EPOCHS;

  /** Fill each stretch of epochs that pass a test, wide enough to see even one. */
  function fillWhere(test, colour, top, tall) {
    for (let first = 0; first < EPOCHS; first++) {
      if (!test(first)) continue;
      let stop = first + 1;
      while (stop < EPOCHS && test(stop)) stop++;
      fillBox(pen, colour, x(first), top, Math.max(x(stop) - x(first), 1), tall);
      first = stop;
    }
  }

  function hypnogram(stages, colour, top, tall) {
    const y = (stage) => Math.round(top + (tall * (NIGHT.rows.indexOf(stage) + 0.5)) / STAGES.length) + 0.5;
    for (const stage of NIGHT.rows) fillBox(pen, "#eef0f3", left, y(stage) - 0.5, x(EPOCHS) - left, 1);
    fillWhere((epoch) => stages[epoch] === UNSCORED, RULE, top, tall);
    pen.beginPath();
    stages.forEach((stage, epoch) => {
      if (stage === UNSCORED) return;
      if ((stages[epoch - 1] ?? UNSCORED) === UNSCORED) pen.moveTo(x(epoch), y(stage));
      else pen.lineTo(x(epoch), y(stage));
      pen.lineTo(x(epoch + 1), y(stage));
    });
    pen.strokeStyle = colour;
    pen.stroke();
    fillWhere((epoch) => stages[epoch] === REM, colourOf(REM), y(REM) - 2.5, 5);
    return y;
  }

  const label = (text, y) => drawText(pen, text, left - 6, y, { align: "right", font: "10px" });

  function ownScoring(top, tall) {
    const y = hypnogram(scoring.stages, INK, top, tall);
    for (const stage of NIGHT.rows) label(labelOf(stage), y(stage));
  }

  function reference(top, tall) {
    hypnogram(NIGHT.reference, SOFT, top, tall);
    label("Reference", top + tall / 2);
  }

  function probabilities(top, tall) {
    fillBox(pen, RULE, left, top, x(EPOCHS) - left, tall);
    // Each stage is a filled outline of the stack up to it, drawn over the taller ones.
    for (let stage = REM; stage >= W; stage--) {
      pen.beginPath();
      pen.moveTo(left, top + tall);
      NIGHT.probabilities.forEach((row, epoch) => {
        const y = top + tall * (1 - (row ?? []).slice(0, stage + 1).reduce((sum, each) => sum + each, 0));
        pen.lineTo(x(epoch), y);
        pen.lineTo(x(epoch + 1), y);
      });
      pen.lineTo(x(EPOCHS), top + tall);
      pen.fillStyle = colourOf(stage);
      pen.fill();
    }
    label("Probability", top + tall / 2);
  }

  function spectrogram(top, tall) {
    const image = byId("spectrogram");
    // Smoothing would smear the few epochs of a nap into each other.
    pen.imageSmoothingEnabled = x(1) - x(0) < 3;
    pen.imageSmoothingQuality = "high";
    if (image.complete) pen.drawImage(image, left, top, x(EPOCHS) - left, tall);
    label(`${NIGHT.topHertz} Hz`, top + 5);
    label("0", top + tall - 4);
  }

  // Each panel, with its share of the height.
  const panels = [
    [ownScoring, 6],
    NIGHT.reference && [reference, 3.6],
    NIGHT.probabilities && [probabilities, 2.4],
    [spectrogram, 4.4],
  ].filter(Boolean);
  const unit = (height - marks - axis - gap * panels.length) / panels.reduce((sum, [, share]) => sum + share, 0);
  let top = marks + gap;
  for (const [draw, share] of panels) {
    draw(top, unit * share);
    top += unit * share + gap;
  }
  const bottom = height - axis;

  label("To check", marks / 2 + 1);
  fillWhere((epoch) => statusOf(epoch) === "checked", CHECKED, 1, marks - 1);
  fillWhere((epoch) => statusOf(epoch) === "to-check", DOUBT, 1, marks - 1);

  // What lies outside the lights is not counted in the statistics, and is drawn fainter.
  const [lightsOff, lightsOn] = lightsAsEpochs();
  const outOfBed = (epoch) => epoch < (lightsOff ?? 0) || epoch >= (lightsOn ?? EPOCHS);
  fillWhere(outOfBed, "rgb(255 255 255 / 60%)", marks + gap, bottom - marks - gap);
  for (const light of [lightsOff, lightsOn]) {
    if (light !== null) fillBox(pen, "#e69f00", x(light) - 1, marks + gap, 2, bottom - marks - gap);
  }

  if (view.rangeFrom !== null) {
    const range = selectedEpochs();
    fillBox(pen, "rgb(0 114 178 / 30%)", x(range[0]), 0, x(range.length) - left, bottom);
  }

  for (const [share, time] of NIGHT.ticks) {
    fillBox(pen, SOFT, x(share * EPOCHS) - 0.5, bottom, 1, 3);
    drawText(pen, time, Math.min(x(share * EPOCHS), width - 16), bottom + 10, { align: "center", font: "10px" });
  }

  // The cursor has a white edge, so that it shows on the spectrogram too.
  const middle = x(view.epoch + 0.5);
  const wide = x(1) - x(0);
  if (wide > 4) fillBox(pen, "rgb(214 0 28 / 14%)", x(view.epoch), 0, wide, bottom);
  fillBox(pen, "rgb(255 255 255 / 75%)", middle - 2, marks + 1, 4, bottom - marks - 1);
  fillBox(pen, "#d6001c", middle - 1, 0, 2, bottom + 3);
}
