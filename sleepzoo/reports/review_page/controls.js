// Which action each key and each click runs.
"use strict";

// Each gets -1 with Shift, and otherwise 1. These may repeat while the key is held.
const MOVING_KEYS = {
  arrowleft: (direction) => goTo(view.epoch - (direction < 0 ? 10 : 1)),
  arrowright: (direction) => goTo(view.epoch + (direction < 0 ? 10 : 1)),
  pageup: () => goTo(view.epoch - 10),
  pagedown: () => goTo(view.epoch + 10),
  home: () => goTo(0),
  end: () => goTo(EPOCHS - 1),
  n: (direction) => jump("doubtful", direction),
  d: (direction) => jump("disagreeing", direction),
  u: (direction) => jump("unscored", direction),
  arrowup: () => changeGain(GAIN_STEP),
  arrowdown: () => changeGain(1 / GAIN_STEP),
  z: (direction) => undo(direction < 0),
};
// These do not repeat: a key that is held down must not mark epochs that nobody saw.
const SINGLE_KEYS = {
  ...Object.fromEntries([...STAGE_KEYS].map(([stage, key]) => [key.toLowerCase(), () => setStage(stage)])),
  0: () => setStage(W),
  5: () => setStage(REM),
  // 4 is REM in some programs, and deep sleep in others.
  4: () => "4 sets no stage. Press 3 for N3, and R or 5 for REM.",
  enter: () => setStage(),
  c: () => setStage(),
  m: toggleRange,
  escape: () => void (view.rangeFrom = null),
  "[": () => setLight(0),
  "]": () => setLight(1),
  o: () => toggle("folded"),
  v: () => byId("channel-choice").showModal(),
  s: () => store.save(),
  h: () => byId("help").showModal(),
  "?": () => byId("help").showModal(),
};

function onKey(event) {
  const key = event.key.toLowerCase();
  const isTyping = event.target.matches("input[type=number], select");
  const pressesButton = key === "enter" && event.target.matches("button");
  // With Ctrl or Cmd, only undo and save belong to the page: Ctrl+R must reload, and not score REM.
  const isShortcut = event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z" && key !== "s");
  // Many keyboards need AltGr or Option to type a bracket. Cmd with a bracket goes back or forward.
  const isBracket = "[]".includes(key) && !event.metaKey;
  const action = MOVING_KEYS[key] ?? SINGLE_KEYS[key];
  if (!action || isTyping || pressesButton || (isShortcut && !isBracket) || document.querySelector("dialog[open]")) return;
  event.preventDefault();
  if (!event.repeat || key in MOVING_KEYS) perform(() => action(event.shiftKey ? -1 : 1));
}

function listenToButtons() {
  const onClick = (button, action) => button.addEventListener("click", (event) => perform(() => action(event)));
  const actions = {
    previous: () => goTo(view.epoch - 1),
    next: () => goTo(view.epoch + 1),
    confirm: () => setStage(),
    range: toggleRange,
    "lights-off": () => setLight(0),
    "lights-on": () => setLight(1),
    "show-overview": SINGLE_KEYS.o,
    "show-more": () => toggle("moreStatistics"),
    "show-channels": SINGLE_KEYS.v,
    undo: () => undo(),
    redo: () => undo(true),
    "gain-up": () => changeGain(GAIN_STEP),
    "gain-down": () => changeGain(1 / GAIN_STEP),
    "show-help": SINGLE_KEYS.h,
    "hide-warnings": hideNotices,
    save: SINGLE_KEYS.s,
  };
  for (const [id, action] of Object.entries(actions)) onClick(byId(id), action);
  for (const queue in QUEUES) onClick(byId(`next-${queue}`), (event) => jump(queue, event.shiftKey ? -1 : 1));
  for (const [stage, button] of stageButtons) onClick(button, () => setStage(stage));
  for (const [offset, button] of neighbourButtons) onClick(button, (event) => clickOn(view.epoch + offset, event));

  // A click leaves the focus with the page, or Enter would press that button again instead of confirming.
  document.addEventListener("mousedown", (event) => {
    if (!event.target.closest("button")) return;
    event.preventDefault();
    document.activeElement.blur();
  });
}

function listenToFields() {
  const changes = {
    epoch: (field) => field.value === "" || goTo(Math.round(field.valueAsNumber)),
    "negative-up": (field) => (settings.negativeUp = field.checked),
    advance: (field) => (settings.advance = field.value),
    threshold: (field) => (settings.threshold = Number(field.value)),
  };
  for (const [id, change] of Object.entries(changes)) {
    byId(id).addEventListener("change", ({ target }) => {
      perform(() => void change(target));
      // The keys are for scoring again.
      target.blur();
    });
  }
  byId("epoch").addEventListener("focus", ({ target }) => target.select());
  byId("epoch").addEventListener("keyup", ({ key, target }) => key === "Enter" && target.blur());
}

function listenToDrawings() {
  const [overview, traces] = [byId("overview"), byId("traces")];
  const pointOf = (event) => ({ x: event.offsetX, y: event.offsetY });
  const goToPointer = (event) => perform(() => clickOn(overviewEpochAt(event.offsetX), event));
  overview.addEventListener("pointerdown", (event) => {
    overview.setPointerCapture(event.pointerId);
    goToPointer(event);
  });
  overview.addEventListener("pointermove", (event) => {
    if (overview.hasPointerCapture(event.pointerId)) goToPointer(event);
  });

  let rulerFrom = null;
  traces.addEventListener("pointerdown", (event) => {
    if (event.offsetX < TRACES.left) {
      const channel = traceLayout().channelAt(event.offsetY);
      perform(() => void (view.selected = view.selected === channel ? null : channel));
    } else {
      traces.setPointerCapture(event.pointerId);
      rulerFrom = pointOf(event);
      drawTraces();
    }
  });
  traces.addEventListener("pointermove", (event) => {
    traces.style.cursor = event.offsetX < TRACES.left ? "pointer" : "";
    if (!traces.hasPointerCapture(event.pointerId)) return;
    const ruler = { from: rulerFrom, to: pointOf(event) };
    drawTraces(ruler);
    byId("message").textContent = measure(traceLayout(), ruler);
  });
}

buildPanels();
buildChannelList();
listenToButtons();
listenToFields();
listenToDrawings();
document.addEventListener("keydown", onKey);
byId("spectrogram").addEventListener("load", drawOverview);
new ResizeObserver(() => drawTraces()).observe(byId("traces"));
new ResizeObserver(drawOverview).observe(byId("overview"));
store.start();
show();
