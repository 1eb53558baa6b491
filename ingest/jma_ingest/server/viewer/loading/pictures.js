/** @file Load all that one frame needs, so that it can be put on the screen in one go. */

import { quantityQuery, statisticQuery } from "../model/selection.js";
import { state } from "../model/state.js";
import { HOUR, isoTime } from "../model/time.js";
import { address, Refusal } from "./api.js";
import { cachedBlob, cachedJson } from "./cache.js";

/**
 * @import { Selection } from "../model/selection.js"
 * @import { Timeline } from "../model/timeline.js"
 * @import { Legend, Store } from "./api.js"
 *
 * @typedef {{zoom: number, left: number, top: number, columns: number, rows: number}} TileRange
 *
 * @typedef {object} Tile
 * @property {number} column
 * @property {number} row
 * @property {ImageBitmap | "outside" | "failed"} image
 *
 * @typedef {object} Picture
 * @property {Selection} selection
 * @property {number} time
 * @property {TileRange} tileRange
 * @property {Tile[]} tiles
 * @property {Legend | null} legend It is null only if there is a refusal.
 * @property {Refusal | null} refusal This says why a part of the picture is lacking.
 */

export const TILE_SIZE = 256;

/** This leaves one of the browser's six connections for the events, and one for all else. */
const TILES_IN_FLIGHT = 4;

/**
 * Return the picture of one time. The caller must `release` it.
 * @param {Timeline} timeline
 * @param {number} time
 * @param {TileRange} tileRange
 * @param {AbortSignal} signal
 * @returns {Promise<Picture>}
 */
export async function loadPicture(timeline, time, tileRange, signal) {
  const { selection } = timeline;
  const { query, scope } = frameRequest(selection, time, await sharedRange(timeline, signal));
  /** @type {Picture} */
  const picture = { selection, time, tileRange, tiles: [], legend: null, refusal: null };
  const noteRefusal = (/** @type {unknown} */ error) => {
    if (!(error instanceof Refusal)) throw error;
    picture.refusal ??= error;
    return null;
  };

  const waiting = positionsIn(tileRange);
  async function loadTiles() {
    for (let position = waiting.pop(); position; position = waiting.pop()) {
      const path = tilePath(selection.store, tileRange, position);
      /** @type {Tile} */
      const tile = { ...position, image: path ? "failed" : "outside" };
      picture.tiles.push(tile);
      if (!path) continue;
      const body = await cachedBlob(address(path, query), scope, signal).catch(noteRefusal);
      if (body) tile.image = await decode(body).catch((error) => noteRefusal(error) ?? "failed");
    }
  }
  async function loadLegend() {
    // The warnings about a total name times, which should be in the view's zone.
    const tz = selection.totalHours && state.view.zone;
    const url = address("api/legend", { store: selection.store.name, ...query, tz });
    picture.legend = await cachedJson(url, scope, signal).catch(noteRefusal);
  }

  // All must have ended before a failure is passed on, or a late one would leave an image unreleased.
  const outcomes = await Promise.allSettled([
    loadLegend(),
    ...Array.from({ length: TILES_IN_FLIGHT }, loadTiles),
  ]);
  const failure = outcomes.find((outcome) => outcome.status === "rejected");
  if (!failure) return picture;
  release(picture);
  throw failure.reason;
}

/**
 * Give back the memory of a picture's images, which the browser would otherwise keep for long.
 * @param {Picture} picture
 */
export function release({ tiles }) {
  for (const { image } of tiles) {
    if (image instanceof ImageBitmap) image.close();
  }
}

/** @param {Blob} body */
async function decode(body) {
  try {
    return await createImageBitmap(body);
  } catch {
    throw new Refusal("a tile is not an image", 500);
  }
}

/**
 * Return the range of the scale that all frames of the loop share, or null if the scale is a fixed one.
 * @param {Timeline} timeline
 * @param {AbortSignal} signal
 * @returns {Promise<Legend["range"]>}
 */
async function sharedRange({ selection, frames }, signal) {
  const { store, variable, statistic } = selection;
  if (statistic === "above" || (variable.name === store.rain && statistic !== "spread")) return null;
  // The middle of a forecast suits both of its ends, as the spread grows and the weather changes.
  const typical = frames[store.kind === "observations" ? frames.length - 1 : Math.floor(frames.length / 2)];
  const { query, scope } = frameRequest(selection, typical, null);
  try {
    return (await cachedJson(address("api/legend", { store: store.name, ...query }), scope, signal)).range;
  } catch (error) {
    if (error instanceof Refusal) return null; // Each frame then has a scale of its own.
    throw error;
  }
}

/**
 * @param {Selection} selection
 * @param {number} time
 * @param {Legend["range"]} range
 */
function frameRequest(selection, time, range) {
  const { store, run, totalHours } = selection;
  return {
    query: {
      ...quantityQuery(selection),
      ...statisticQuery(selection),
      time: isoTime(time),
      range: range?.join(",") ?? null,
    },
    scope: { store, frame: { run, start: time - (totalHours ?? 0) * HOUR, end: time } },
  };
}

/** @param {TileRange} tileRange */
function positionsIn({ columns, rows }) {
  return Array.from({ length: columns * rows }, (_, index) => ({
    column: index % columns,
    row: Math.floor(index / columns),
  }));
}

/**
 * Return the path of a tile, or null if it lies outside the store's grid and so need not be asked for.
 * @param {Store} store
 * @param {TileRange} tileRange
 * @param {{column: number, row: number}} position
 */
function tilePath({ name, bounds }, { zoom, left, top }, { column, row }) {
  const count = 2 ** zoom;
  const x = (((left + column) % count) + count) % count;
  const y = top + row;
  const corner = (/** @type {number} */ offset) =>
    L.CRS.EPSG3857.pointToLatLng(L.point(x + offset, y + offset).multiplyBy(TILE_SIZE), zoom);
  const [northWest, southEast] = [corner(0), corner(1)];
  const meetsGrid =
    southEast.lat < bounds.north &&
    northWest.lat > bounds.south &&
    [-360, 0, 360].some((turn) => northWest.lng + turn < bounds.east && southEast.lng + turn > bounds.west);
  return meetsGrid
    ? `tiles/${name.split("/").map(encodeURIComponent).join("/")}/${zoom}/${x}/${y}.png`
    : null;
}
