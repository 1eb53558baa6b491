/**
 * @file The page has one state. Its parts change that state and draw from it, and never call each other.
 */

import { parseView } from "./view.js";

/**
 * @import { Settings, Store, StoreStatus } from "../loading/api.js"
 * @import { Picture, TileRange } from "../loading/pictures.js"
 * @import { Series } from "../loading/series.js"
 * @import { Timeline } from "./timeline.js"
 * @import { View } from "./view.js"
 *
 * @typedef {object} Catalog
 * @property {Store[]} stores These are the stores that have a map.
 * @property {{name: string, error: string}[]} unreadable
 * @property {StoreStatus[]} statuses
 * @property {number} now This is the server's time, since the browser's clock may be wrong.
 *
 * @typedef {object} State
 * @property {View} view
 * @property {Settings | null} settings
 * @property {GeoJSON.MultiLineString | null} coastlines
 * @property {GeoJSON.FeatureCollection<GeoJSON.Geometry, {name: string}> | null} areas
 * @property {Catalog | null} catalog
 * @property {"connecting" | "live" | "lost" | "paused"} connection It is paused while the tab is hidden.
 * @property {number} revision It rises whenever the chosen store may have changed on the server.
 * @property {TileRange | null} tileRange These are the tiles that the map needs.
 * @property {Timeline | null} timeline
 * @property {boolean} isPlaying
 * @property {Picture | null} picture The map, its clock and its legend are all drawn from this.
 * @property {boolean} isLoading If this is true, the picture is not yet the one that the view asks for.
 * @property {string | null} problem This is the server's reason why there is no picture.
 * @property {Series | {problem: string} | null} series
 */

/** @type {State} */
const current = {
  view: parseView(location.search, navigator.language),
  settings: null,
  coastlines: null,
  areas: null,
  catalog: null,
  connection: "connecting",
  revision: 0,
  tileRange: null,
  timeline: null,
  isPlaying: false,
  picture: null,
  isLoading: true,
  problem: null,
  series: null,
};

/** @type {Readonly<State>} */
export const state = current;

/** @type {(() => void)[]} */
const listeners = [];
let isScheduled = false;

/**
 * Change the state. The listeners hear once of all the changes that are made together.
 * @param {Partial<State>} changes
 */
export function update(changes) {
  Object.assign(current, changes);
  if (isScheduled) return;
  isScheduled = true;
  queueMicrotask(() => {
    isScheduled = false;
    for (const listener of listeners) listener();
  });
}

/**
 * Change a part of the view.
 * @param {Partial<View>} changes
 */
export function choose(changes) {
  update({ view: { ...state.view, ...changes } });
}

/**
 * Call `react` now, and again whenever one of the values that `inputs` lists is no longer the same.
 * @param {() => unknown[]} inputs
 * @param {() => void} react
 */
export function watch(inputs, react) {
  let seen = inputs();
  listeners.push(() => {
    const values = inputs();
    if (values.every((value, index) => Object.is(value, seen[index]))) return;
    seen = values;
    react();
  });
  react();
}
