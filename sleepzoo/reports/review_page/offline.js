// Where the single offline page keeps its edits: in the browser, until they are saved as a download.
// A study's server supplies a `store` of its own, with the same public members.
"use strict";

class OfflineStore {
  /** The page holds no name, so the night takes its name from the page's file: night.review.html shows "night". */
  name = fileName().replace(/([._-]?review)?\.html?$/i, "");
  /** Where the display settings are kept. */
  settingsKey = `${NIGHT.key}-settings`;
  acceptsEdits = true;

  #key = `${NIGHT.key}-history`;
  #browserKeeps = writeStored(`${NIGHT.key}-probe`, 1) && writeStored(`${NIGHT.key}-probe`, null);
  /** The edits at the last save, as text. */
  #saved = "[]";

  start() {
    this.beforeEdit();
    // Another tab with the same night has made an edit.
    addEventListener("storage", ({ key }) => {
      if (key !== this.#key) return;
      this.beforeEdit();
      show();
    });
    addEventListener("beforeunload", (event) => this.isPending && !this.#browserKeeps && event.preventDefault());
    byId("discard").addEventListener("click", () => perform(() => this.#discard()));
    for (const part of document.querySelectorAll(".offline")) part.hidden = false;
  }

  /** Load the stored edits, to which another tab may have added. */
  beforeEdit() {
    if (!this.#browserKeeps) return;
    const kept = readStored(this.#key) ?? historyOfVersion02();
    scoring.restore(validEdits(kept.edits), validEdits(kept.undone));
    this.#saved = kept.saved ?? "[]";
  }

  afterEdit() {
    this.#browserKeeps = writeStored(this.#key, { edits: scoring.edits, undone: scoring.undone, saved: this.#saved });
  }

  get isPending() {
    return JSON.stringify(scoring.edits) !== this.#saved;
  }

  get status() {
    if (this.isPending) return this.#browserKeeps ? "Edits kept here, not yet saved" : "Edits not yet saved";
    return scoring.edits.length > 0 ? "All edits saved" : "";
  }

  get problem() {
    return this.#browserKeeps ? "" : "This browser does not keep the edits. Save before you close the tab.";
  }

  save() {
    this.beforeEdit();
    this.#saved = JSON.stringify(scoring.edits);
    this.afterEdit();
    const download = `${this.name || "night"}.reviewed.csv`;
    element("a", { href: URL.createObjectURL(new Blob([scoringAsCsv()], { type: "text/csv" })), download }).click();
    return `Sent ${download} to the browser's downloads.`;
  }

  #discard() {
    if (!confirm("Discard every edit of this night? A file that you have saved stays as it is.")) return "";
    scoring.restore([], []);
    this.#saved = "[]";
    this.afterEdit();
    byId("help").close();
    return "The edits are discarded.";
  }
}

function fileName() {
  const name = location.pathname.split("/").pop();
  try {
    return decodeURIComponent(name);
  } catch {
    // A name that is not UTF-8 stays as the address spells it.
    return name;
  }
}

function validEdits(edits) {
  const isValid = (edit) =>
    Object.entries(edit).every(([key, pair]) => key in scoring.original && Array.isArray(pair) && pair.length === 2);
  return Array.isArray(edits) ? edits.filter((edit) => edit && isValid(edit)) : [];
}

/** Pages made by sleepzoo 0.2 stored each edit as [epoch, stage], under another key. */
function historyOfVersion02() {
  const kept = readStored(`${NIGHT.key}-edits`);
  const isEdit = (edit) => edit?.[0] in NIGHT.stages && (edit[1] === UNSCORED || edit[1] in STAGES);
  const converted = (edits) =>
    Array.isArray(edits) ? edits.filter(isEdit).map(([epoch, stage]) => scoring.editOf([epoch], stage)) : [];
  return { edits: converted(kept?.edits), undone: converted(kept?.undone) };
}

/** Python wrote the table. Only the stages, the marks and the lights are filled in here. */
function scoringAsCsv() {
  const [header, ...rows] = NIGHT.table;
  const [off, on] = scoring.pairs[LIGHTS];
  const filled = rows.map((row, epoch) => {
    const edited = { stage: labelOf(scoring.stages[epoch]), review: scoring.marks[epoch] };
    if (epoch === 0) Object.assign(edited, { lights_off: String(off ?? ""), lights_on: String(on ?? "") });
    return row.map((cell, column) => edited[header[column]] ?? cell);
  });
  const isNeeded = (_, column) => off !== null || on !== null || !header[column].startsWith("lights_");
  const quoted = (cell) => (/[",\r\n]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  return [header, ...filled].map((row) => `${row.filter(isNeeded).map(quoted).join(",")}\n`).join("");
}

const store = new OfflineStore();
