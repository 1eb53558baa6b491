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
 * @property {string} [detail]
 * @property {string} [sentence] This is the server's own wording, which the text introduces.
 */

const LACKING_PARTS = /** @type {const} */ (["leads", "members", "variables", "levels"]);
/** A list of more characters than this is summed up, so that the notice does not hide the map. */
const LONGEST_LIST = 24;

export function setUpNotices() {
  watch(() => Object.values(state), draw);
}

function draw() {
  const notices = [...aboutServer(), ...aboutStore(), ...aboutPicture()];
  setChildren(
    byId("notices"),
    notices.map(({ kind, tone, text, detail, sentence }) => {
      const parts = [element("b", {}, text), " ", sentence ? serverSentence(sentence) : (detail ?? "")];
      return element("p", { class: `notice ${tone}`, "data-kind": kind }, ...parts);
    }),
  );
}

/** @returns {Generator<Notice>} */
function* aboutServer() {
  const { connection, catalog, view } = state;
  if (connection === "lost")
    yield { kind: "lost", tone: "alarm", text: say("lost"), detail: say("reconnecting") };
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
  if (store.synthetic) yield { kind: "synthetic", tone: "note", text: "SYNTHETIC", detail: say("synthetic") };
  const { classes } = selection.variable;
  if (classes && !Object.keys(classes).length) {
    yield { kind: "classes", tone: "warning", text: say("unconfirmedClasses") };
  }
  const status = state.catalog?.statuses.find((one) => one.store === store.main_store);
  if (status?.late && status.age_seconds !== null) {
    yield {
      kind: "late",
      tone: "warning",
      text: say("late"),
      detail: say("age", { age: formatAge(status.age_seconds * SECOND) }),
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
    const tone = runState === "arriving" ? "note" : "warning";
    yield { kind: runState, tone, text: say(words[runState]), detail: lacking(newestRun?.lacks ?? {}) };
  }
}

/** @param {NonNullable<StoreStatus["newest_run"]>["lacks"]} lacks */
function lacking(lacks) {
  const parts = LACKING_PARTS.filter((part) => lacks[part]?.length).map((part) => {
    const items = lacks[part];
    const count = items.length;
    const all = items.join(say("comma"));
    if (count === 1 || all.length <= LONGEST_LIST) return `${say(part)} ${all}`;
    if (part === "members") return say("memberCount", { count });
    if (part === "variables") return say("variableCount", { count });
    return `${say(part)} ${say("span", { first: items[0], last: items[count - 1], count })}`;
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
