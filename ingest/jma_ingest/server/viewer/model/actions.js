/** @file These are the user's moves that change several parts of the view, or that several controls share. */

import { choose, state, update } from "./state.js";
import { nearestIndex } from "./time.js";
import { runFor } from "./timeline.js";

/**
 * Show another store. A pinned time is kept if that store covers it, so that two can be compared.
 * @param {string} name
 */
export function chooseStore(name) {
  const { kind, first, newest } = state.catalog?.stores.find((store) => store.name === name) ?? {};
  const { time } = state.view;
  const covers = time !== null && Date.parse(first ?? "") <= time && time <= Date.parse(newest ?? "");
  choose({ store: name, run: null, time: covers && kind !== "runs" ? time : null });
  chooseVariable(null);
}

/**
 * Show another variable. A threshold would mean something else in its units, so it is dropped.
 * @param {string | null} variable
 */
export function chooseVariable(variable) {
  const { statistic } = state.view;
  choose({
    variable,
    totalHours: null,
    threshold: null,
    statistic: statistic === "above" ? "mean" : statistic,
  });
}

/**
 * Stop the loop at a time. Going to the newest observation means following it again.
 * @param {number} time
 */
export function showTime(time) {
  const store = state.timeline?.selection.store;
  const isNewest = store?.kind === "observations" && time === Date.parse(store.newest ?? "");
  update({ isPlaying: false });
  choose({ time: isNewest ? null : time });
}

/**
 * Pin the view to any time, with another run if the one that is shown does not reach it.
 * @param {number} time
 */
export function jumpTo(time) {
  const { timeline } = state;
  update({ isPlaying: false });
  choose({ time });
  if (!timeline?.runs.length) return;
  const { times } = timeline;
  if (time < times[0] || time > times[times.length - 1]) choose({ run: runFor(timeline, time) });
}

/**
 * Go some frames forward, or back if the count is negative.
 * @param {number} count
 */
export function stepBy(count) {
  const { timeline, picture, isPlaying, view } = state;
  if (!timeline) return;
  const from = isPlaying && picture ? picture.time : (view.time ?? timeline.time);
  const time = timeline.times[nearestIndex(timeline.times, from) + count];
  if (time !== undefined) showTime(time);
}

/** Start the loop, or stop it at the frame that is shown. */
export function togglePlaying() {
  const { isPlaying, picture, timeline } = state;
  if (isPlaying && picture) showTime(picture.time);
  else update({ isPlaying: !isPlaying && timeline !== null && timeline.frames.length > 1 });
}

export function followNewest() {
  update({ isPlaying: false });
  choose({ time: null, run: null });
}

/** @param {import("./view.js").Place} place */
export function choosePlace({ latitude, longitude }) {
  const rounded = (/** @type {number} */ degrees) => Number(degrees.toFixed(5));
  choose({ place: { latitude: rounded(latitude), longitude: rounded(longitude) }, area: null });
}

/** @param {string | null} area */
export function chooseArea(area) {
  choose({ place: null, area });
}

export function closeSeries() {
  choose({ place: null, area: null });
}
