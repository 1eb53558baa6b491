/** @file Keep the picture in step with the view: find the times, load the frame, and play the loop. */

import { selectionOf } from "../model/selection.js";
import { state, update } from "../model/state.js";
import { isoTime, MINUTE, SECOND } from "../model/time.js";
import { FRAME_COUNTS, makeTimeline } from "../model/timeline.js";
import { address, Refusal, sleep } from "./api.js";
import { cachedJson } from "./cache.js";
import { loadPicture, release } from "./pictures.js";
import { keepDoing, RETRY_DELAY } from "./task.js";

/**
 * @import { Selection } from "../model/selection.js"
 * @import { Timeline } from "../model/timeline.js"
 * @import { Picture, TileRange } from "./pictures.js"
 */

const FRAME_DURATION = 0.4 * SECOND;
const LAST_FRAME_DURATION = 1.4 * SECOND;
const TIMES_IN_A_RUN = 2000;
const TIMES_IN_A_PAGE = 600;
/** A forecast that follows the present looks this often whether another of its times is now nearer. */
const PRESENT_INTERVAL = 5 * MINUTE;

export function keepPictureCurrent() {
  keepDoing(inputs, show, (error) => {
    // Without a connection the last picture stays, under its own time and legend.
    if (!(error instanceof Refusal)) return;
    replacePicture(null);
    update({ timeline: null, problem: error.message, isLoading: false, isPlaying: false });
  });
}

function inputs() {
  const selection = selectionOf(state);
  const isForecast = selection?.store.kind !== "observations";
  const now = isForecast && state.catalog && Math.floor(state.catalog.now / PRESENT_INTERVAL);
  const { view, tileRange, revision } = state;
  return [selection, view.time, view.zone, tileRange, revision, isLooping(), now];
}

function isLooping() {
  return state.isPlaying && state.connection !== "paused";
}

/** @param {AbortSignal} signal */
async function show(signal) {
  const selection = selectionOf(state);
  update({ isLoading: true });
  const timeline = selection && (await loadTimeline(selection, signal));
  signal.throwIfAborted();
  update({ timeline, problem: null });
  if (!timeline) {
    replacePicture(null);
    update({ isLoading: state.catalog === null, isPlaying: false });
  } else if (state.tileRange) {
    await (isLooping() ? playLoop : showStill)(timeline, state.tileRange, signal);
  }
}

/**
 * @param {Timeline} timeline
 * @param {TileRange} tileRange
 * @param {AbortSignal} signal
 */
async function showStill(timeline, tileRange, signal) {
  for (;;) {
    const picture = await loadPicture(timeline, timeline.time, tileRange, signal);
    present(picture, signal);
    if (!picture.refusal?.mayPass) return;
    await sleep(RETRY_DELAY, signal);
  }
}

/**
 * Show the frames in turn. Each is loaded while the one before it is shown, which stays until it is ready.
 * @param {Timeline} timeline
 * @param {TileRange} tileRange
 * @param {AbortSignal} signal
 */
async function playLoop(timeline, tileRange, signal) {
  const { frames } = timeline;
  let index = frames.indexOf(state.picture?.time ?? timeline.time);
  if (index < 0) index = frames.indexOf(timeline.time);
  let pause = Promise.resolve();
  for (; ; index = (index + 1) % frames.length) {
    const picture = await loadPicture(timeline, frames[index], tileRange, signal);
    await pause;
    present(picture, signal);
    pause = sleep(index === frames.length - 1 ? LAST_FRAME_DURATION : FRAME_DURATION);
  }
}

/**
 * Put a picture on the screen, unless the view has moved on since it was asked for.
 * @param {Picture} picture
 * @param {AbortSignal} signal
 */
function present(picture, signal) {
  if (signal.aborted) release(picture);
  signal.throwIfAborted();
  replacePicture(picture);
  update({ isLoading: false });
}

/** @param {Picture | null} picture */
function replacePicture(picture) {
  if (state.picture) release(state.picture);
  update({ picture });
}

/**
 * @param {Selection} selection
 * @param {AbortSignal} signal
 */
async function loadTimeline(selection, signal) {
  const { store, variable, run } = selection;
  if (store.newest === null) return null;
  const pinnedTime = state.view.time;
  const count = store.kind === "runs" ? TIMES_IN_A_RUN : TIMES_IN_A_PAGE;
  /** @returns {Promise<import("./api.js").Times>} */
  const listUpTo = (/** @type {number | null} */ end) => {
    const [runText, endText] = [run, end].map((time) => (time === null ? null : isoTime(time)));
    const query = { store: store.name, var: variable.name, run: runText, end: endText, count };
    return cachedJson(address("api/times", query), { store }, signal);
  };

  let listing = await listUpTo(null);
  const hasEarlierTimes = store.kind !== "runs" && listing.times.length === count;
  if (hasEarlierTimes && pinnedTime !== null) {
    const isNearItsStart = pinnedTime < Date.parse(listing.times[FRAME_COUNTS[store.kind]]);
    // The end is rounded, so that neighbouring times share a page, and lies well after the pinned time.
    const stride = (count / 4) * listing.step_seconds * SECOND;
    const from = Math.max(pinnedTime, Date.parse(store.first ?? store.newest));
    if (isNearItsStart) listing = await listUpTo((Math.ceil(from / stride) + 1) * stride);
  }
  const now = state.catalog?.now ?? Date.now();
  return makeTimeline(selection, listing, { pinnedTime, now, previous: state.timeline });
}
