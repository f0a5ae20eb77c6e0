// One epoch's signals, on a one-second grid.
"use strict";

// A little of each neighbour shows too, since a K-complex or an arousal may lie across the edge.
const MARGIN_SECONDS = 2;
const TRACES = { left: 128, right: 8, top: 4, axis: 16 };
// At a gain of 1, a channel's row is this many microvolts tall, and a microvolt is at most so many pixels.
const ROW_MICROVOLTS = { eeg: 170, eog: 240, emg: 70, other: 170 };
const MOST_PIXELS_PER_MICROVOLT = 0.65;
const SLOW_WAVE_MICROVOLTS = 75;
const TRACE_COLOURS = { eeg: "#111a2e", eog: "#0b5394", emg: "#5b4a1e", other: "#7a2e5b" };

/** Work out where things are on the canvas, in CSS pixels. */
function traceLayout() {
  const { clientWidth: width, clientHeight: height } = byId("traces");
  const channels = shownChannels();
  const bottom = height - TRACES.axis;
  const rowHeight = (bottom - TRACES.top) / channels.length;
  const perSecond = (width - TRACES.left - TRACES.right) / (EPOCH_SECONDS + 2 * MARGIN_SECONDS);
  return {
    channels,
    bottom,
    rowHeight,
    perSecond,
    x: (seconds) => TRACES.left + (seconds + MARGIN_SECONDS) * perSecond,
    baseline: (row) => TRACES.top + rowHeight * (row + 0.5),
    channelAt: (y) => channels[clamp(Math.floor((y - TRACES.top) / rowHeight), 0, channels.length - 1)],
    perMicrovolt: (channel) =>
      gainOf(channel) * Math.min(rowHeight / ROW_MICROVOLTS[channel.kind], MOST_PIXELS_PER_MICROVOLT),
  };
}

/** `ruler` is the box that is being dragged over a wave, as {from, to}, or null. */
function drawTraces(ruler = null) {
  const { pen } = prepareCanvas(byId("traces"));
  const layout = traceLayout();
  drawGrid(pen, layout);
  layout.channels.forEach((channel, row) => drawScale(pen, layout, channel, layout.baseline(row)));
  layout.channels.forEach((channel, row) => drawSignal(pen, layout, channel, layout.baseline(row)));
  for (const from of [-MARGIN_SECONDS, EPOCH_SECONDS]) {
    fillBox(pen, "rgb(238 240 243 / 62%)", layout.x(from), 0, MARGIN_SECONDS * layout.perSecond, layout.bottom);
  }
  if (ruler) drawRuler(pen, layout, ruler);
}

function drawGrid(pen, { x, bottom }) {
  // The stage, large and faint behind the traces, so that a scorer need not look away from them.
  const faint = { align: "right", colour: "rgb(27 42 73 / 13%)", font: "700 54px" };
  drawText(pen, labelOf(scoring.stages[view.epoch]), x(EPOCH_SECONDS) - 10, 32, faint);
  for (let second = -MARGIN_SECONDS; second <= EPOCH_SECONDS + MARGIN_SECONDS; second++) {
    const isEdge = second === 0 || second === EPOCH_SECONDS;
    const colour = isEdge ? SOFT : second % 5 === 0 ? "#c3cad4" : "#e3e7ec";
    fillBox(pen, colour, Math.round(x(second)), 0, 1, bottom);
    if (second % 5 === 0) drawText(pen, `${second} s`, x(second), bottom + 9, { align: "center", font: "10px" });
  }
}

/** Draw a channel's name, and a scale bar if its unit is known. */
function drawScale(pen, layout, channel, middle) {
  const { name, kind, calibrated } = channel;
  const perMicrovolt = layout.perMicrovolt(channel);
  if (channel === view.selected) {
    fillBox(pen, "#e4ecf7", 0, middle - layout.rowHeight / 2, TRACES.left - 1, layout.rowHeight);
  }
  // The bar is 75 µV, unless that would not fit its row or would be too small to see.
  const fits = (size) => size * perMicrovolt <= layout.rowHeight && size * perMicrovolt >= 6;
  const microvolts = [SLOW_WAVE_MICROVOLTS, 50, 20, 10, 5, 2, 200, 500, 2000].find(fits) ?? SLOW_WAVE_MICROVOLTS;
  const gain = gainOf(channel) === 1 ? "" : ` ×${Number(gainOf(channel).toPrecision(2))}`;
  const place = { align: "right", widest: TRACES.left - 22 };
  drawText(pen, name, TRACES.left - 16, middle - 7, { ...place, colour: TRACE_COLOURS[kind], font: "600 12px" });
  drawText(pen, (calibrated ? `${microvolts} µV` : "no scale") + gain, TRACES.left - 16, middle + 7, place);
  if (!calibrated) return;
  fillBox(pen, INK, TRACES.left - 10, middle - (microvolts * perMicrovolt) / 2, 2, microvolts * perMicrovolt);
  if (kind !== "eeg") return;
  pen.save();
  pen.beginPath();
  for (const side of [-0.5, 0.5]) {
    const y = middle + side * SLOW_WAVE_MICROVOLTS * perMicrovolt;
    pen.moveTo(TRACES.left, y);
    pen.lineTo(layout.x(EPOCH_SECONDS + MARGIN_SECONDS), y);
  }
  pen.setLineDash([4, 4]);
  Object.assign(pen, { strokeStyle: "rgb(198 84 0 / 80%)", lineWidth: 1 });
  pen.stroke();
  pen.restore();
}

function drawSignal(pen, layout, channel, middle) {
  const { kind, rate } = channel;
  // Only EEG and EOG are drawn negative up. In an envelope of the chin's tone, more is always up.
  const flipped = settings.negativeUp && (kind === "eeg" || kind === "eog");
  const downwards = (flipped ? 1 : -1) * layout.perMicrovolt(channel);
  // A wave may reach into the next row, but an artefact must not cover the whole screen.
  const top = Math.max(middle - 1.25 * layout.rowHeight, 0);
  const bottom = Math.min(middle + 1.25 * layout.rowHeight, layout.bottom);
  pen.save();
  pen.beginPath();
  pen.rect(TRACES.left, top, layout.x(EPOCH_SECONDS + MARGIN_SECONDS) - TRACES.left, bottom - top);
  pen.clip();
  pen.beginPath();
  for (const offset of [-1, 0, 1]) {
    samplesOf(channel, view.epoch + offset).forEach((value, sample) => {
      const seconds = offset * EPOCH_SECONDS + sample / rate;
      const isShown = seconds >= -MARGIN_SECONDS && seconds <= EPOCH_SECONDS + MARGIN_SECONDS;
      if (isShown) pen.lineTo(layout.x(seconds), middle + value * downwards);
    });
  }
  Object.assign(pen, { strokeStyle: TRACE_COLOURS[kind], lineWidth: kind === "emg" && rate > 30 ? 0.7 : 1 });
  pen.stroke();
  pen.restore();
}

/** Describe the width of a dragged box in seconds, and its height in the microvolts of the channel at its middle. */
function measure(layout, { from, to }) {
  const channel = layout.channelAt((from.y + to.y) / 2);
  const seconds = Math.abs(to.x - from.x) / layout.perSecond;
  const microvolts = Math.abs(to.y - from.y) / layout.perMicrovolt(channel);
  const height = channel.calibrated ? `, ${Math.round(microvolts)} µV` : "";
  return `${seconds.toFixed(2)} s${seconds >= 0.05 ? ` (${(1 / seconds).toFixed(1)} Hz)` : ""}${height}`;
}

function drawRuler(pen, layout, ruler) {
  const { from, to } = ruler;
  fillBox(pen, "rgb(0 114 178 / 18%)", from.x, from.y, to.x - from.x, to.y - from.y);
  const x = clamp((from.x + to.x) / 2, TRACES.left + 90, layout.x(EPOCH_SECONDS) - 30);
  const y = Math.max(Math.min(from.y, to.y) - 12, 10);
  fillBox(pen, INK, x - 85, y - 9, 170, 18);
  drawText(pen, measure(layout, ruler), x, y, { align: "center", colour: "#fff", font: "12px", widest: 164 });
}
