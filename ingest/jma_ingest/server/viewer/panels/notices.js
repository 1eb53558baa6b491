/** @file Notices on the map say whatever would make it misleading: a lost connection, late data, and so on. */

import { selectionOf } from "../model/selection.js";
import { state, watch } from "../model/state.js";
import { SECOND } from "../model/time.js";
import { formatAge, formatClock, formatDate, say } from "../words/format.js";
import { byId, element, serverSentence, setChildren } from "./dom.js";

/**
 * @import { StoreStatus } from "../loading/api.js"
 *
 * @typedef {object} Notice
 * @property {string} kind
 * @property {"alarm" | "warning" | "note"} tone
 * @property {string} text
 * @property {string} [sentence] This is the server's own wording, which the text introduces.
 */

const LACKING_PARTS = /** @type {const} */ (["leads", "members", "variables", "levels"]);
const MOST_LISTED = 4;

export function setUpNotices() {
  watch(() => Object.values(state), draw);
}

function draw() {
  const notices = [...aboutServer(), ...aboutStore(), ...aboutPicture()];
  setChildren(
    byId("notices"),
    notices.map(({ kind, tone, text, sentence }) => {
      const parts = sentence ? [text, " ", serverSentence(sentence)] : [text];
      return element("p", { class: `notice ${tone}`, "data-kind": kind }, ...parts);
    }),
  );
}

/** @returns {Generator<Notice>} */
function* aboutServer() {
  const { connection, catalog, view } = state;
  if (connection === "lost") yield { kind: "lost", tone: "alarm", text: say("lost") };
  if (!catalog || selectionOf(state)) return;
  const unreadable = catalog.unreadable.filter(({ name }) => view.store === null || name === view.store);
  for (const { name, error } of unreadable) {
    yield { kind: "problem", tone: "alarm", text: say("unreadableStore", { name }), sentence: error };
  }
  if (unreadable.length) return;
  const text = catalog.stores.length ? say("noSuchStore", { name: view.store ?? "" }) : say("noStores");
  yield { kind: "empty", tone: "note", text };
}

/** @returns {Generator<Notice>} */
function* aboutStore() {
  // Until the next picture has come, the notices are about the one that is still on the screen.
  const selection = state.picture?.selection ?? selectionOf(state);
  if (!selection) return;
  const { store, run } = selection;
  if (store.synthetic) yield { kind: "synthetic", tone: "note", text: say("synthetic") };
  const status = state.catalog?.statuses.find((one) => one.store === store.main_store);
  if (status?.late && status.age_seconds !== null) {
    yield {
      kind: "late",
      tone: "warning",
      text: say("late", { age: formatAge(status.age_seconds * SECOND) }),
    };
  }

  const isNewestRun = run === null || run === Date.parse(status?.newest ?? "");
  const newestRun = isNewestRun ? status?.newest_run : null;
  const runState = newestRun?.state ?? state.timeline?.runs.find(({ time }) => time === run)?.state;
  if (runState === "arriving" || runState === "incomplete") {
    const words = /** @type {const} */ ({
      arriving: run === null ? "newestArriving" : "runArriving",
      incomplete: run === null ? "newestIncomplete" : "runIncomplete",
    });
    const text = `${say(words[runState])} ${lacking(newestRun?.lacks ?? {})}`.trim();
    yield { kind: runState, tone: runState === "arriving" ? "note" : "warning", text };
  }
}

/** @param {NonNullable<StoreStatus["newest_run"]>["lacks"]} lacks */
function lacking(lacks) {
  const parts = LACKING_PARTS.filter((part) => lacks[part]?.length).map((part) => {
    const some = lacks[part].slice(0, MOST_LISTED).join(say("comma"));
    const count = lacks[part].length - MOST_LISTED;
    return `${say(part)} ${count > 0 ? say("andMore", { some, count }) : some}`;
  });
  return parts.length ? say("lacks", { parts: parts.join(say("semicolon")) }) : "";
}

/** @returns {Generator<Notice>} */
function* aboutPicture() {
  const { picture, timeline, view, isLoading, isPlaying } = state;
  const problem = state.problem ?? picture?.refusal?.message;
  if (problem) {
    yield { kind: "problem", tone: "alarm", text: say("noMap"), sentence: problem };
  } else if (!timeline && !isLoading && selectionOf(state)) {
    yield { kind: "empty", tone: "note", text: say("noTimes") };
  }
  if (!picture) return;
  if (view.time !== null && view.time !== picture.time && !isLoading && !isPlaying) {
    const time = `${formatDate(view.time)} ${formatClock(view.time)}`;
    yield { kind: "nearest", tone: "warning", text: say("nearestTime", { time }) };
  }
  for (const sentence of picture.legend?.warnings ?? []) {
    const text = say(picture.selection.totalHours ? "totalWarning" : "mapWarning");
    yield { kind: "warning", tone: "warning", text, sentence };
  }
}
