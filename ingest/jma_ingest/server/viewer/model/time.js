/** @file Within the viewer, a time is a number of milliseconds since 1970, and so is a duration. */

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

/** These are the zones on offer, with their offsets from UTC. Neither has summer time. */
export const ZONES = { JST: 9 * HOUR, UTC: 0 };

/** @typedef {keyof typeof ZONES} Zone */

/**
 * Return a time as the server writes it, such as 2024-01-10T12:00:00Z.
 * @param {number} time
 */
export function isoTime(time) {
  return `${new Date(time).toISOString().slice(0, 19)}Z`;
}

/**
 * Return what a clock in the zone reads, such as 2024-01-10T21:00.
 * @param {number} time
 * @param {Zone} zone
 */
export function wallClock(time, zone) {
  return isoTime(time + ZONES[zone]).slice(0, 16);
}

/**
 * Return the time in an ISO text, or null if it holds none. A text without an offset is read in the zone.
 * @param {string} text
 * @param {Zone} zone
 */
export function parseTime(text, zone) {
  // A plus sign that was typed into an address arrives as a space.
  const parts = /^([12]\d{3}-\d\d-\d\dT\d\d:\d\d)(:\d\d)?(Z|[+ -]\d\d:\d\d)?$/.exec(text);
  if (!parts) return null;
  const [, clock, seconds = "", offset] = parts;
  const asUtc = Date.parse(`${clock}${seconds}Z`);
  // Browsers turn 30 February into a day in March.
  if (Number.isNaN(asUtc) || wallClock(asUtc, "UTC") !== clock) return null;
  const time = offset ? Date.parse(clock + seconds + offset.replace(" ", "+")) : asUtc - ZONES[zone];
  return Number.isNaN(time) ? null : time;
}

/**
 * Return the shortest round duration that is at least this long, for the labels of an axis.
 * @param {number} least
 */
export function roundDuration(least) {
  const durations = [10 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR];
  return durations.find((duration) => duration >= least) ?? Math.ceil(least / DAY) * DAY;
}

/**
 * Return the index of the time that is nearest to the wanted one. There must be at least one time.
 * @param {number[]} times
 * @param {number} wanted
 */
export function nearestIndex(times, wanted) {
  const distances = times.map((time) => Math.abs(time - wanted));
  return distances.indexOf(Math.min(...distances));
}
