/** @file Ask the server. Every address is relative, since a proxy may put the page under any path. */

import { SECOND } from "../model/time.js";
import { queryString } from "../model/view.js";

/**
 * @typedef {{base_map: {url: string, credit: string} | null, has_areas: boolean}} Settings
 *
 * @typedef {object} Variable
 * @property {string} name
 * @property {string} long_name
 * @property {string} japanese_name
 * @property {string} units
 * @property {string} familiar_units
 * @property {boolean} on_levels
 * @property {Record<number, string> | null} classes If its values are codes, these are the known meanings.
 *
 * @typedef {object} Store
 * @property {string} name
 * @property {"observations" | "runs" | "latest"} kind
 * @property {string} title
 * @property {boolean} synthetic
 * @property {string} main_store Events and statuses speak of this name, also for a `_latest` view.
 * @property {{south: number, north: number, west: number, east: number}} bounds
 * @property {number} cell_degrees
 * @property {number[]} members
 * @property {number[]} levels
 * @property {Variable[]} variables
 * @property {string | null} rain This names the variable that totals add up.
 * @property {string | null} first
 * @property {string | null} newest
 *
 * @typedef {"complete" | "arriving" | "incomplete" | "unknown"} RunState
 *
 * @typedef {object} StoreStatus
 * @property {string} store
 * @property {string | null} newest
 * @property {number | null} age_seconds
 * @property {boolean} late
 * @property {{state: RunState, lacks: Record<string, (string | number)[]>} | null} newest_run
 *
 * @typedef {object} Times
 * @property {string[]} times
 * @property {number} step_seconds
 * @property {number[]} rain_periods_seconds
 * @property {string | null} run
 * @property {{time: string, state: RunState}[]} runs
 *
 * @typedef {{colour: string, low: number | null, high: number | null, label: string}} ColourClass
 *
 * @typedef {object} Legend
 * @property {string} units
 * @property {[number, number] | null} range It is null unless the scale is fitted to the data.
 * @property {number | null} period_seconds An amount of rain fell in this period.
 * @property {boolean} shows_highest A pixel that covers several cells shows the highest of them.
 * @property {number | null} members This many members have a value.
 * @property {string} missing_colour
 * @property {ColourClass[]} classes
 * @property {string[]} warnings
 *
 * @typedef {{columns: string[], rows: (string | number | null)[][], warnings: string[]}} Table
 */

const TRIES_WHILE_BUSY = 20;

/** The server has answered with an error. The message is its reason, in English. */
export class Refusal extends Error {
  /**
   * @param {string} reason
   * @param {number} status
   */
  constructor(reason, status) {
    super(reason);
    this.mayPass = status >= 500;
  }
}

/** No answer has come from the server. */
export class Unreachable extends Error {}

/**
 * @param {string} path
 * @param {import("../model/view.js").Query} query
 */
export function address(path, query) {
  return `${path}?${queryString(query)}`;
}

/**
 * Return the body of the answer, waiting for as long as a busy server asks.
 * @param {string} url
 * @param {AbortSignal} [signal]
 * @returns {Promise<Blob>}
 */
export async function fetchBlob(url, signal) {
  for (let tries = 1; ; tries++) {
    const { response, body } = await exchange(url, signal);
    if (response.ok) return body;
    const wait = Number(response.headers.get("Retry-After"));
    if (response.status !== 503 || !wait || tries === TRIES_WHILE_BUSY) throw await errorIn(response, body);
    // The random part keeps many viewers from all coming back at once.
    await sleep(wait * SECOND * (1 + Math.random() / 2), signal);
  }
}

/**
 * @param {string} url
 * @param {AbortSignal} [signal]
 */
export async function fetchJson(url, signal) {
  return parseJson(await fetchBlob(url, signal), signal);
}

/**
 * @param {Blob} body
 * @param {AbortSignal} [signal]
 */
export async function parseJson(body, signal) {
  const text = await body.text();
  signal?.throwIfAborted();
  return JSON.parse(text);
}

/**
 * Wait for a while, and then throw if the signal has been given meanwhile.
 * @param {number} duration
 * @param {AbortSignal} [signal]
 */
export async function sleep(duration, signal) {
  await new Promise((resolve) => setTimeout(resolve, duration));
  signal?.throwIfAborted();
}

/**
 * @param {string} url
 * @param {AbortSignal} [signal]
 */
async function exchange(url, signal) {
  try {
    // The page's own address may hold a login, which `fetch` refuses, so the base is made without it.
    const response = await fetch(new URL(url, location.origin + location.pathname), { signal });
    return { response, body: await response.blob() };
  } catch (cause) {
    signal?.throwIfAborted();
    throw new Unreachable(url, { cause });
  }
}

/**
 * @param {Response} response
 * @param {Blob} body
 */
async function errorIn({ status, statusText, url }, body) {
  const answer = await parseJson(body).catch(() => null);
  if (typeof answer?.error === "string") return new Refusal(answer.error, status);
  // An answer that is not ours comes from a proxy.
  return status >= 502 ? new Unreachable(url) : new Refusal(`${status} ${statusText}`, status);
}
