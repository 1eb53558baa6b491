/**
 * @file Paint the picture on one canvas.
 *
 * All tiles change in one go, so the loop cannot flicker, and two times are never on the screen together.
 */

import { TILE_SIZE } from "../loading/pictures.js";
import { state, watch } from "../model/state.js";
import { isoTime } from "../model/time.js";

/** @param {L.Map} map */
export function addPictureLayer(map) {
  const canvas = document.createElement("canvas");
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  map.createPane("picture");
  // An SVG overlay keeps any element in its place while the map pans and zooms.
  const overlay = L.svgOverlay(/** @type {any} */ (canvas), map.getBounds(), { pane: "picture" });
  const container = map.getContainer();

  watch(
    () => [state.picture],
    () => {
      const { picture } = state;
      container.classList.toggle("has-picture", picture !== null);
      if (!picture) {
        overlay.remove();
        return;
      }
      paint(context, picture);
      const { zoom, left, top, columns, rows } = picture.tileRange;
      const corner = (/** @type {number} */ x, /** @type {number} */ y) =>
        map.unproject([x * TILE_SIZE, y * TILE_SIZE], zoom);
      overlay.setBounds(L.latLngBounds(corner(left, top), corner(left + columns, top + rows))).addTo(map);
    },
  );

  watch(
    () => [state.picture, state.isLoading],
    () => {
      const { picture, isLoading } = state;
      container.setAttribute("aria-busy", String(isLoading));
      if (picture && !picture.refusal && !isLoading) container.dataset.shownTime = isoTime(picture.time);
      else delete container.dataset.shownTime;
    },
  );
}

/**
 * @param {CanvasRenderingContext2D} context
 * @param {import("../loading/pictures.js").Picture} picture
 */
function paint(context, { tileRange, tiles, legend }) {
  // Setting the size also clears the canvas.
  context.canvas.width = tileRange.columns * TILE_SIZE;
  context.canvas.height = tileRange.rows * TILE_SIZE;
  for (const { column, row, image } of tiles) {
    const [x, y] = [column * TILE_SIZE, row * TILE_SIZE];
    if (legend && image instanceof ImageBitmap) {
      context.drawImage(image, x, y);
    } else {
      context.fillStyle = legend && image === "outside" ? legend.missing_colour : stripes(context);
      context.fillRect(x, y, TILE_SIZE, TILE_SIZE);
    }
  }
}

/**
 * Return the pattern for a tile that has failed, which must look neither dry nor like missing data.
 * @param {CanvasRenderingContext2D} context
 */
function stripes(context) {
  const size = 16;
  const canvas = Object.assign(document.createElement("canvas"), { width: size, height: size });
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.fillStyle = "#d9d2d2";
  pen.fillRect(0, 0, size, size);
  pen.strokeStyle = "#a08c8c";
  pen.stroke(new Path2D(`M0 ${size}L${size} 0`));
  return /** @type {CanvasPattern} */ (context.createPattern(canvas, "repeat"));
}
