/**
 * @file Draw the coastlines on tiles of canvas.
 *
 * A Leaflet polyline would project every point of the world at each zoom, which delays the first screen.
 */

import { TILE_SIZE } from "../loading/pictures.js";
import { state, watch } from "../model/state.js";

const COLOUR = "#27323f";
/** A point that is nearer than this many pixels to the one before it is left out. */
const SHORTEST_STROKE = 1.5;

/**
 * @typedef {object} Line Its coordinates are in Web Mercator, where the world is one unit wide and high.
 * @property {number[]} xs
 * @property {number[]} ys
 * @property {number} left
 * @property {number} right
 * @property {number} top
 * @property {number} bottom
 */

class CoastlineLayer extends L.GridLayer {
  /** @type {Line[]} */
  lines = [];

  /** @param {L.Coords} tile */
  createTile({ x, y, z }) {
    const size = Math.round(TILE_SIZE * devicePixelRatio);
    const canvas = Object.assign(document.createElement("canvas"), { width: size, height: size });
    const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    const count = 2 ** z;
    for (const { xs, ys, left, right, top, bottom } of this.lines) {
      if (right * count < x || left * count > x + 1 || bottom * count < y || top * count > y + 1) continue;
      let last = 0;
      pen.moveTo((xs[0] * count - x) * size, (ys[0] * count - y) * size);
      for (let index = 1; index < xs.length; index++) {
        const distance = Math.abs(xs[index] - xs[last]) + Math.abs(ys[index] - ys[last]);
        if (distance * count * size < SHORTEST_STROKE && index < xs.length - 1) continue;
        pen.lineTo((xs[index] * count - x) * size, (ys[index] * count - y) * size);
        last = index;
      }
    }
    // From afar, a full line would blot out the small islands and the rain over them.
    pen.lineWidth = (z < 7 ? 0.6 : 1) * devicePixelRatio;
    pen.lineJoin = "bevel";
    pen.strokeStyle = COLOUR;
    pen.stroke();
    return canvas;
  }
}

/** @param {L.Map} map */
export function addCoastlines(map) {
  const layer = new CoastlineLayer({ pane: "overlayPane", updateWhenIdle: false });
  watch(
    () => [state.coastlines],
    () => {
      if (!state.coastlines) return;
      // Leaflet repeats the tiles of the one world, so any line beyond it is never drawn.
      layer.lines = state.coastlines.coordinates.map(project);
      layer.addTo(map);
    },
  );
}

/**
 * @param {GeoJSON.Position[]} points
 * @returns {Line}
 */
function project(points) {
  const xs = points.map(([longitude]) => 0.5 + longitude / 360);
  const ys = points.map(
    ([, latitude]) => 0.5 - Math.asinh(Math.tan((latitude * Math.PI) / 180)) / (2 * Math.PI),
  );
  return {
    xs,
    ys,
    left: Math.min(...xs),
    right: Math.max(...xs),
    top: Math.min(...ys),
    bottom: Math.max(...ys),
  };
}
