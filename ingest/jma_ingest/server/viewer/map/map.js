/** @file Make the map, and keep its position and the view in step. */

import { TILE_SIZE } from "../loading/pictures.js";
import { choosePlace } from "../model/actions.js";
import { selectionOf } from "../model/selection.js";
import { choose, state, update, watch } from "../model/state.js";
import { MAX_ZOOM, MIN_ZOOM } from "../model/view.js";
import { byId } from "../panels/dom.js";

/** At first the map fits the main islands, with its centre further south for the sake of Okinawa. */
const JAPAN = L.latLngBounds([30.5, 129], [45.5, 146]);
const JAPAN_CENTRE = L.latLng(36.5, 136.5);
/** A click waits this many milliseconds, since it may be the start of a double click that zooms. */
const DOUBLE_CLICK_INTERVAL = 250;
/** The map pans this far, so that both Greenwich and the Pacific can be in the middle. */
const WORLD = L.latLngBounds([-85, -180], [85, 360]);

export function createMap() {
  const isAnimated = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  const map = L.map("map", {
    minZoom: MIN_ZOOM,
    maxZoom: MAX_ZOOM,
    maxBounds: WORLD,
    renderer: L.canvas({ padding: 0.25 }),
    // Leaflet's own controls take HTML, and would not change their language.
    attributionControl: false,
    zoomControl: false,
    trackResize: false,
    zoomAnimation: isAnimated,
    inertia: isAnimated,
    fadeAnimation: false,
  });
  const { camera } = state.view;
  if (camera) map.setView([camera.latitude, camera.longitude], camera.zoom);
  else map.setView(JAPAN_CENTRE, map.getBoundsZoom(JAPAN));

  update({ tileRange: tileRangeOf(map) });
  map.on("moveend", () => {
    const { lat, lng } = map.getCenter();
    choose({ camera: { latitude: lat, longitude: lng, zoom: map.getZoom() } });
    update({ tileRange: tileRangeOf(map) });
  });
  // Without `pan`, the map stays where it is on the screen when a series opens under it.
  new ResizeObserver(() => map.invalidateSize({ pan: false })).observe(map.getContainer());

  pickPlaces(map);
  byId("zoom-in").addEventListener("click", () => map.zoomIn());
  byId("zoom-out").addEventListener("click", () => map.zoomOut());

  keepStoreInSight(map, camera !== null);
  return map;
}

/**
 * Let a click choose its place, and Enter the place at the centre.
 * @param {L.Map} map
 */
function pickPlaces(map) {
  const pick = (/** @type {L.LatLng} */ position) => {
    const { lat, lng } = position.wrap();
    choosePlace({ latitude: lat, longitude: lng });
  };
  let pendingClick = 0;
  map.on("click dblclick", () => clearTimeout(pendingClick));
  map.on("click", ({ latlng }) => {
    pendingClick = setTimeout(() => pick(latlng), DOUBLE_CLICK_INTERVAL);
  });
  map.on("keydown", ({ originalEvent }) => originalEvent.key === "Enter" && pick(map.getCenter()));
}

/**
 * Move to the first store if it covers only a region, and to a later one if none of it can be seen.
 * @param {L.Map} map
 * @param {boolean} isPlacedByAddress
 */
function keepStoreInSight(map, isPlacedByAddress) {
  let isFirst = true;
  watch(
    () => [selectionOf(state)?.store.name],
    () => {
      const edges = selectionOf(state)?.store.bounds;
      if (!edges) return;
      const grid = L.latLngBounds([edges.south, edges.west], [edges.north, edges.east]);
      const isGlobal = edges.east - edges.west > 350;
      const shouldMove = isFirst
        ? !isPlacedByAddress && !grid.contains(JAPAN)
        : !isGlobal && !grid.intersects(map.getBounds());
      isFirst = false;
      if (shouldMove) map.fitBounds(grid.contains(JAPAN) ? JAPAN : grid, { animate: false });
    },
  );
}

/**
 * @param {L.Map} map
 * @returns {import("../loading/pictures.js").TileRange}
 */
function tileRangeOf(map) {
  const zoom = Math.round(map.getZoom());
  const pixels = map.getPixelBounds();
  const start = pixels.getTopLeft().divideBy(TILE_SIZE).floor();
  const end = pixels.getBottomRight().divideBy(TILE_SIZE).ceil();
  const top = Math.max(start.y, 0);
  return { zoom, left: start.x, top, columns: end.x - start.x, rows: Math.min(end.y, 2 ** zoom) - top };
}
