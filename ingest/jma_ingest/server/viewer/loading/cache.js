/**
 * @file Keep the server's answers until an event says that they may have changed.
 *
 * Tiles are kept as the PNGs that they came as. Decoded, a long loop on a large screen would take a gigabyte.
 */

import { fetchBlob, parseJson } from "./api.js";

/**
 * @typedef {object} Scope A scope says which stored data an answer was made of.
 * @property {import("./api.js").Store} store
 * @property {{run: number | null, start: number, end: number}} [frame] Without it, all of the store counts.
 *
 * @typedef {{kind: string, store: string, time: string}} StoreEvent
 */

const MAX_BYTES = 96e6;
const BYTES_FOR_BOOKKEEPING = 2000;

/**
 * The answer that was used longest ago comes first.
 * @type {Map<string, {body: Blob, scope: Scope}>}
 */
const answers = new Map();
let bytes = 0;

/**
 * @param {string} url
 * @param {Scope} scope
 * @param {AbortSignal} signal
 */
export async function cachedBlob(url, scope, signal) {
  const body = answers.get(url)?.body ?? (await fetchBlob(url, signal));
  // An event cancels the requests that are under way, since their answers may be from before it.
  signal.throwIfAborted();
  forget(url);
  answers.set(url, { body, scope });
  bytes += body.size + BYTES_FOR_BOOKKEEPING;
  for (const oldest of answers.keys()) {
    if (bytes <= MAX_BYTES) break;
    forget(oldest);
  }
  return body;
}

/**
 * @param {string} url
 * @param {Scope} scope
 * @param {AbortSignal} signal
 */
export async function cachedJson(url, scope, signal) {
  return parseJson(await cachedBlob(url, scope, signal), signal);
}

/**
 * Forget every answer that one of the events may have changed.
 * @param {StoreEvent[]} events
 */
export function forgetAffected(events) {
  for (const [url, { scope }] of answers) {
    if (events.some((event) => affects(event, scope))) forget(url);
  }
}

export function forgetAll() {
  answers.clear();
  bytes = 0;
}

/** @param {string} url */
function forget(url) {
  const answer = answers.get(url);
  if (answer) bytes -= answer.body.size + BYTES_FOR_BOOKKEEPING;
  answers.delete(url);
}

/**
 * @param {StoreEvent} event
 * @param {Scope} scope
 */
function affects(event, { store, frame }) {
  if (event.store !== store.main_store) return false;
  if (!frame) return true;
  if (event.kind === "complete" || event.kind === "incomplete") return false;
  if (event.kind !== "stored" && event.kind !== "corrected") return true;
  const time = Date.parse(event.time);
  if (store.kind === "observations") return frame.start <= time && time <= frame.end;
  // The event's time is that of a run, which in a `_latest` view may supply any time from then on.
  return store.kind === "runs" ? time === frame.run : time <= frame.end;
}
