// Where a study's page keeps its edits: each goes to the server at once. This takes the place of offline.js.
"use strict";

const RETRY_MILLISECONDS = 2000;
// A disk that hangs must not look like a save that is still on its way.
const SAVE_TIMEOUT_MILLISECONDS = 10000;
// A browser still sends up to 64 KiB after its tab has closed, and two requests may be on their way.
const MOST_KEEPALIVE_BYTES = 30000;

/**
 * A change names the pair that it replaces, and the server refuses it if its file holds another. Every answer has the
 * whole scoring, so the page also learns of what another tab or an editor did.
 */
class ServedStore {
  name = NIGHT.study.name;
  settingsKey = "sleepzoo-review-settings";

  /** The scoring as the server last reported it, and as it will be if the request on its way succeeds. */
  #saved = { ...scoring.pairs };
  #sent = null;
  /** Changes wait in the browser under this key until the server has them, in case the tab closes first. */
  #unsentKey = `${NIGHT.key}-unsent`;
  #ownUnsent = [];
  #failure = "";
  #tableProblem = "";
  #retry;

  start() {
    byId("all-nights").href = NIGHT.study.home;
    for (const part of document.querySelectorAll(".served")) part.hidden = false;
    addEventListener("focus", () => this.#synchronise());
    addEventListener("beforeunload", (event) => this.isPending && this.#failure && event.preventDefault());
    addEventListener("pagehide", () => this.#sendLastChanges());
    this.#recoverUnsent();
  }

  /** While saving fails, more edits would only be more to lose. */
  get acceptsEdits() {
    return !this.#failure;
  }

  beforeEdit() {}

  afterEdit() {
    this.#rememberUnsent();
    this.#synchronise();
  }

  get isPending() {
    return differingKeys(scoring.pairs, this.#saved).length > 0;
  }

  get status() {
    if (!this.isPending) return scoring.edits.length > 0 ? "All edits saved" : "Edits are saved at once";
    return this.#failure ? "Not saved" : "Saving…";
  }

  get problem() {
    if (!this.#failure) return this.#tableProblem;
    return `${this.isPending ? "Your last edits are not saved yet. " : ""}${this.#failure} This page keeps trying.`;
  }

  save() {
    this.#synchronise();
    return "Every edit is saved at once, in the study's folder.";
  }

  /** Return the server's answer. An error's message is written for the person. */
  async request(address, options = {}) {
    let response, text;
    try {
      response = await fetch(address, options);
      text = await response.text();
    } catch {
      throw new Error("The server does not answer. Run sleepzoo review again, and open this night from its list.");
    }
    if (response.headers.get("Content-Type") === "application/json") return JSON.parse(text);
    throw new Error(text);
  }

  #post(from, to) {
    const change = (key) => ({ was: from[key], now: to[key] });
    const keys = differingKeys(to, from);
    const body = JSON.stringify({
      layout: [NIGHT.onset, EPOCHS],
      epochs: Object.fromEntries(keys.filter((key) => key !== LIGHTS).map((key) => [key, change(key)])),
      lights: keys.includes(LIGHTS) ? change(LIGHTS) : null,
    });
    return this.request(NIGHT.study.changes, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body,
      keepalive: body.length < MOST_KEEPALIVE_BYTES,
      signal: AbortSignal.timeout(SAVE_TIMEOUT_MILLISECONDS),
    });
  }

  /** Send what is not saved, one request at a time so that edits arrive in order. With nothing to send, only look. */
  async #synchronise() {
    if (this.#sent) return;
    clearTimeout(this.#retry);
    try {
      do {
        this.#sent = { ...scoring.pairs };
        const answer = await this.#post(this.#saved, this.#sent);
        if (answer.accepted) this.#saved = this.#sent;
        this.#failure = "";
        this.#receive(answer);
      } while (this.isPending);
    } catch (error) {
      this.#failure = error.message;
      this.#retry = setTimeout(() => this.#synchronise(), RETRY_MILLISECONDS);
    }
    this.#sent = null;
    show();
  }

  #receive(answer) {
    const theirs = pairsOf(answer);
    const elsewhere = differingKeys(theirs, this.#saved).filter((key) => !isSamePair(theirs[key], scoring.pairs[key]));
    const overruled = elsewhere.filter((key) => !isSamePair(scoring.pairs[key], this.#saved[key]));
    if (elsewhere.length > 0) {
      for (const key of elsewhere) if (key !== LIGHTS) NIGHT.modelLabelled[key] = answer.modelLabelled[key];
      scoring.accept(Object.fromEntries(elsewhere.map((key) => [key, theirs[key]])));
      byId("message").textContent = `Changed in another tab or program, and now shown here: ${listOf(elsewhere)}.`;
    }
    this.#saved = theirs;
    this.#reportOverruled(overruled);
    this.#rememberUnsent();
    this.#tableProblem = answer.tableProblem;
    NIGHT.doubtfulLatencies = answer.doubtfulLatencies;
    alerts.unshift(...answer.notices);
  }

  #reportOverruled(keys) {
    if (keys.length === 0) return;
    alerts.unshift(
      `Your edit of ${listOf(keys)} was not saved, because another tab or program changed the same first. ` +
        "The page now shows that change. To replace it, make your edit again.",
    );
  }

  /** Other tabs store their unsent changes under the same key, so only this tab's are replaced. */
  #rememberUnsent() {
    const unsent = readStored(this.#unsentKey) ?? {};
    for (const key of this.#ownUnsent) delete unsent[key];
    this.#ownUnsent = differingKeys(scoring.pairs, this.#saved);
    for (const key of this.#ownUnsent) unsent[key] = { was: this.#saved[key], now: scoring.pairs[key] };
    writeStored(this.#unsentKey, Object.keys(unsent).length > 0 ? unsent : null);
  }

  #recoverUnsent() {
    const unsent = Object.entries(readStored(this.#unsentKey) ?? {}).filter(([key]) => key in this.#saved);
    const missing = unsent.filter(([key, { now }]) => !isSamePair(now, this.#saved[key]));
    const applicable = missing.filter(([key, { was }]) => isSamePair(was, this.#saved[key]));
    this.#ownUnsent = unsent.map(([key]) => key);
    this.#reportOverruled(missing.filter((entry) => !applicable.includes(entry)).map(([key]) => key));
    if (applicable.length > 0) {
      scoring.apply(Object.fromEntries(applicable.map(([key, { now }]) => [key, now])));
      byId("message").textContent = `Recovered the unsaved edits of ${listOf(applicable.map(([key]) => key))}.`;
    }
    this.afterEdit();
  }

  /** The tab is closing, so edits that were waiting for the previous request cannot wait any longer. */
  #sendLastChanges() {
    if (this.#sent && this.isPending) this.#post(this.#sent, scoring.pairs).catch(() => {});
  }
}

function listOf(keys) {
  const names = keys.slice(0, 5).map((key) => (key === LIGHTS ? "the lights" : `epoch ${key}`));
  return names.join(", ") + (keys.length > names.length ? ` and ${keys.length - names.length} more` : "");
}

const store = new ServedStore();
