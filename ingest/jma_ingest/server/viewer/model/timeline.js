/** @file A timeline says which times of a selection can be shown, and which of them the view asks for. */

import { HOUR, nearestIndex, SECOND } from "./time.js";
import { TOTAL_HOURS } from "./view.js";

/**
 * @import { Times } from "../loading/api.js"
 * @import { Selection } from "./selection.js"
 *
 * @typedef {object} Timeline
 * @property {Selection} selection Its run is the one that the times are of, and its total can be made.
 * @property {number[]} times These are all the times that are known to have data. There is at least one.
 * @property {number[]} frames These are the times that the slider and the loop cover.
 * @property {number} time This is the time to show.
 * @property {number} step
 * @property {number[]} offeredTotals These are the totals that the store's rain can make, in hours.
 * @property {{time: number, state: Times["runs"][number]["state"]}[]} runs
 */

/** The slider covers this many frames in each kind of store. */
export const FRAME_COUNTS = { observations: 25, latest: 97, runs: Number.POSITIVE_INFINITY };

/** The slider of a `_latest` view starts this many frames before the present. */
const PAST_FRAMES = 8;

/**
 * Return the timeline for the server's list of times, or null if it has no time to show.
 * @param {Selection} wanted
 * @param {Times} listing
 * @param {{pinnedTime: number | null, now: number, previous: Timeline | null}} context
 * @returns {Timeline | null}
 */
export function makeTimeline(wanted, listing, { pinnedTime, now, previous }) {
  const { store } = wanted;
  const run = listing.run === null ? null : Date.parse(listing.run);
  const stored = listing.times.map(Date.parse);
  if (!stored.length) return null;

  // A forecast has no total until it has run for that long.
  const timesOfTotal = (/** @type {number} */ hours) =>
    stored.filter((time) => run === null || time >= run + hours * HOUR);
  const offeredTotals = TOTAL_HOURS.filter(
    (hours) =>
      listing.rain_periods_seconds.some((period) => (hours * HOUR) % (period * SECOND) === 0) &&
      timesOfTotal(hours).length > 0,
  );
  const totalHours = offeredTotals.find((hours) => hours === wanted.totalHours) ?? null;
  const times = totalHours ? timesOfTotal(totalHours) : stored;

  const followed = followedIndex(store.kind, times, now);
  const shown = pinnedTime === null ? followed : nearestIndex(times, pinnedTime);
  const count = FRAME_COUNTS[store.kind];
  let first = followed - PAST_FRAMES;
  if (pinnedTime !== null) {
    // The slider must stay put under the user's hand, so it moves only once the time has left it.
    const before = previous?.selection.store.name === store.name ? times.indexOf(previous.frames[0]) : -1;
    const isStillCovered = before >= 0 && before <= shown && shown < before + count;
    first = isStillCovered ? before : shown - Math.floor(count / 2);
  }
  first = Math.max(0, Math.min(first, times.length - count));

  return {
    selection: { ...wanted, run, totalHours },
    times,
    frames: times.slice(first, first + count),
    time: times[shown],
    step: listing.step_seconds * SECOND,
    offeredTotals,
    runs: listing.runs.map(({ time, state }) => ({ time: Date.parse(time), state })),
  };
}

/**
 * Return the index of the newest observation, or of the forecast for the present.
 * @param {Selection["store"]["kind"]} kind
 * @param {number[]} times
 * @param {number} now
 */
function followedIndex(kind, times, now) {
  const last = times.length - 1;
  if (kind === "observations") return last;
  // A run that is wholly in the past is best read from its start.
  return kind === "runs" && times[last] < now ? 0 : nearestIndex(times, now);
}

/**
 * Return the run from which to show a time that the timeline's run does not reach.
 * @param {Timeline} timeline
 * @param {number} time
 */
export function runFor({ runs, selection }, time) {
  const first = Date.parse(selection.store.first ?? "");
  if (time < first) return first;
  const starts = runs.map((run) => run.time);
  const spacing = Math.min(...starts.slice(1).map((start, index) => start - starts[index]));
  const listed = starts.findLast((start) => start <= time) ?? starts[0];
  if (listed === starts.at(-1) && (listed <= time || starts.length === 1)) return listed;
  // The server lists only the newest runs, so older ones are taken to have come at the same spacing.
  return listed + Math.floor((time - listed) / spacing) * spacing;
}
