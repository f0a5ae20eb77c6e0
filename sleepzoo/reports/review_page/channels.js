// The channels, and the dialog in which a person chooses those to show.
"use strict";

const KINDS = ["eog", "eeg", "emg", "other"];

const signalScripts = document.querySelectorAll("script.signal");
/** From top to bottom. A study's server offers more channels, which have no `packed` samples until they are chosen. */
const CHANNELS = [
  ...NIGHT.channels.map((channel, at) => ({ ...channel, packed: signalScripts[at].textContent, isUsual: true })),
  ...(NIGHT.study?.channels ?? []),
].sort((one, other) => KINDS.indexOf(one.kind) - KINDS.indexOf(other.kind));

function isChosen({ name, isUsual }) {
  return typeof settings.shown[name] === "boolean" ? settings.shown[name] : Boolean(isUsual);
}

/** The channels to draw. A choice that was made on another night may leave none here: then the usual ones show. */
function shownChannels() {
  const chosen = CHANNELS.filter((channel) => channel.packed && isChosen(channel));
  return chosen.length > 0 ? chosen : CHANNELS.filter(({ isUsual }) => isUsual);
}

function gainOf({ name }) {
  return Number.isFinite(settings.gains[name]) ? settings.gains[name] : 1;
}

/** One epoch of one channel, as traces.py packed it. It is empty beyond the night's ends. */
function samplesOf({ rate, packed }, epoch) {
  if (epoch < 0 || epoch >= EPOCHS) return new Float32Array(0);
  const secondBytes = 8 + rate;
  // Thirty seconds are a multiple of three bytes, so an epoch's Base64 can be decoded alone.
  const characters = (EPOCH_SECONDS * secondBytes * 4) / 3;
  const text = atob(packed.slice(epoch * characters, (epoch + 1) * characters));
  const bytes = new DataView(Uint8Array.from(text, (character) => character.charCodeAt(0)).buffer);
  return Float32Array.from({ length: EPOCH_SECONDS * rate }, (_, sample) => {
    const at = Math.floor(sample / rate) * secondBytes;
    return bytes.getFloat32(at, true) + bytes.getFloat32(at + 4, true) * bytes.getInt8(at + 8 + (sample % rate));
  });
}

function buildChannelList() {
  for (const channel of CHANNELS) {
    channel.box = element("input", { type: "checkbox" });
    channel.note = element("span", {});
    byId("channels").append(element("li", {}, element("label", {}, channel.box, channel.name), channel.note));
    channel.box.addEventListener("change", () => {
      settings.shown[channel.name] = channel.box.checked;
      channel.failure = "";
      perform(() => void (view.selected = null));
    });
  }
}

function showChannelList() {
  const shown = shownChannels();
  for (const channel of CHANNELS) {
    if (isChosen(channel) && !channel.packed && !channel.failure) channel.loading ??= fetchChannel(channel);
    channel.box.checked = shown.includes(channel) || Boolean(channel.loading);
    channel.box.disabled = shown.length === 1 && shown[0] === channel;
    const scale = channel.calibrated ? "" : ", scaled to a usual size";
    const filters = channel.packed ? channel.filters + scale : "";
    channel.note.textContent = channel.failure || (channel.loading ? "loading…" : filters);
  }
}

async function fetchChannel(channel) {
  try {
    Object.assign(channel, await store.request(channel.address));
  } catch (error) {
    channel.failure = error.message;
  }
  channel.loading = null;
  show();
}
