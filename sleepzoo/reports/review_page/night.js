// The night's data, as __init__.py describes it, and the few helpers that every script uses.
"use strict";

const byId = (id) => document.getElementById(id);
const NIGHT = JSON.parse(byId("night-data").textContent);
const EPOCHS = NIGHT.stages.length;
const EPOCH_SECONDS = 30;

// Stages are the codes that Python uses.
const STAGES = ["W", "N1", "N2", "N3", "REM"];
const [W, N1, N2, N3, REM] = [0, 1, 2, 3, 4];
const UNSCORED = -1;
const labelOf = (stage) => STAGES[stage] ?? "?";
const colourOf = (stage) => NIGHT.colours[stage] ?? "#b8bec6";

const cssColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
const [INK, SOFT, RULE, DOUBT, CHECKED] = ["ink", "soft", "rule", "doubt", "checked"].map(cssColour);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const percent = (share) => `${Math.round(100 * share)}%`;

/** Format the time of day at which an epoch begins, or the time from the start if the recording has no clock. */
function clockOf(epoch) {
  const seconds = Math.round(NIGHT.firstEpochSeconds + EPOCH_SECONDS * epoch);
  const two = (value) => String(value).padStart(2, "0");
  const hours = Math.floor(seconds / 3600);
  return `${NIGHT.hasClock ? two(hours % 24) : hours}:${two(Math.floor(seconds / 60) % 60)}:${two(seconds % 60)}`;
}

/** Read what the browser keeps under a key, or null. A browser may be set to keep nothing. */
function readStored(key) {
  try {
    return JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}

/** Store a value, or remove it if it is null. Return whether the browser allowed it. */
function writeStored(key, value) {
  try {
    if (value === null) localStorage.removeItem(key);
    else localStorage.setItem(key, JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}

/** Make an element. Its children are elements or text, so a label from a file can never become markup. */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Clear a canvas and match it to the screen's pixels. Return its pen and its size in CSS pixels. */
function prepareCanvas(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  return { pen, width, height };
}

function drawText(pen, text, x, y, { align = "left", colour = SOFT, font = "11px", widest } = {}) {
  Object.assign(pen, { textAlign: align, fillStyle: colour, font: `${font} system-ui, sans-serif` });
  pen.fillText(text, x, y, widest);
}

function fillBox(pen, colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}
