/** @file Keep the series of the chosen place or area in step with the view. */

import { quantityQuery, statisticQuery } from "../model/selection.js";
import { state, update } from "../model/state.js";
import { DAY, isoTime, SECOND } from "../model/time.js";
import { address, Refusal } from "./api.js";
import { cachedJson } from "./cache.js";
import { keepDoing } from "./task.js";

/**
 * @import { Selection } from "../model/selection.js"
 * @import { Query } from "../model/view.js"
 * @import { Table } from "./api.js"
 *
 * @typedef {(number | null)[]} Values There is one for each time, and a null is missing.
 *
 * @typedef {object} Series
 * @property {Selection} selection
 * @property {{path: string, query: Query}} source This is where the table came from.
 * @property {number[]} times
 * @property {number} step
 * @property {Values} values Of an ensemble, these are the members' means.
 * @property {Map<number, Values>} members
 * @property {Values | null} statistic This is the spread or the chance, if the map shows one.
 * @property {string[]} warnings
 */

export function keepSeriesCurrent() {
  let shownSubject = "";
  keepDoing(
    () => [request(), state.revision],
    async (signal) => {
      const wanted = request();
      // New times of the same series replace it once they have come. Any other series goes at once.
      if (wanted?.subject !== shownSubject) update({ series: null });
      shownSubject = wanted?.subject ?? "";
      if (!wanted) return;
      const series = await load(wanted, signal);
      signal.throwIfAborted();
      update({ series });
    },
    (error) => error instanceof Refusal && update({ series: { problem: error.message } }),
  );
}

/** Return what to ask the server, or null if no series is open. */
function request() {
  const { timeline, view } = state;
  if (!timeline || !(view.place || view.area)) return null;
  const { selection, frames, step } = timeline;
  const end = frames[frames.length - 1];
  const { kind, name, first } = selection.store;
  const start = kind === "observations" ? Math.max(end - DAY, Date.parse(first ?? isoTime(end))) : frames[0];
  /** @type {Query} */
  const where = view.place
    ? { lat: view.place.latitude, lon: view.place.longitude }
    : { name: view.area, stat: view.areaStatistic };
  const quantity = { store: name, ...where, ...quantityQuery(selection) };
  const every = selection.totalHours && `${step / SECOND}s`;
  const query = { ...quantity, every, start: isoTime(start), end: isoTime(end), tz: view.zone };
  return {
    selection,
    step,
    source: { path: view.place ? "api/point" : "api/area", query },
    subject: JSON.stringify([quantity, statisticQuery(selection)]),
  };
}

/**
 * @param {Pick<Series, "selection" | "step" | "source">} request
 * @param {AbortSignal} signal
 * @returns {Promise<Series>}
 */
async function load({ selection, step, source }, signal) {
  const { store, statistic } = selection;
  /** @returns {Promise<Table>} */
  const ask = (/** @type {Query} */ options) =>
    cachedJson(address(source.path, { ...source.query, ...options }), { store }, signal);
  const hasOwnColumn = statistic === "spread" || statistic === "above";
  const [table, summary] = await Promise.all([
    ask({}),
    statistic && ask({ mean: true, ...(hasOwnColumn ? statisticQuery(selection) : {}) }),
  ]);

  const times = table.rows.map(([time]) => Date.parse(String(time)));
  /** The two tables are matched by time, since a delivery may have come between them. */
  const column = (/** @type {Table} */ { rows }, /** @type {number} */ index) => {
    const byTime = new Map(rows.map((row) => [Date.parse(String(row[0])), row.at(index)]));
    return times.map((time) => byTime.get(time)).map((value) => (typeof value === "number" ? value : null));
  };
  const members = new Map();
  table.columns.forEach((name, index) => {
    const member = /_member_(-?\d+)$/.exec(name)?.[1];
    if (member) members.set(Number(member), column(table, index));
  });
  // The values are the last columns of a table, and the mean comes before any other statistic.
  return {
    selection,
    source,
    times,
    step,
    values: column(summary ?? table, hasOwnColumn ? -2 : -1),
    members,
    statistic: summary && hasOwnColumn ? column(summary, -1) : null,
    warnings: [...new Set([...table.warnings, ...(summary?.warnings ?? [])])],
  };
}
