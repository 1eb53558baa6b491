/** @file The legend names the picture on the map, and explains its colours. */

import { TILE_SIZE } from "../loading/pictures.js";
import { state, watch } from "../model/state.js";
import { formatUnits, say } from "../words/format.js";
import { className, memberShortfall, quantityName, statisticName } from "../words/names.js";
import { byId, element, setChildren } from "./dom.js";

/** @import { ColourClass } from "../loading/api.js" */

/** The scale has room for about this many characters of labels. */
const LABEL_ROOM = 44;

export function setUpLegend() {
  watch(() => [state.picture, state.view.language], draw);
}

function draw() {
  const { legend, selection, tileRange } = state.picture ?? {};
  byId("legend").hidden = !legend;
  if (!legend || !selection || !tileRange) return;
  const names = [quantityName(selection, legend.period_seconds), statisticName(selection)];
  if (selection.statistic !== "member") names.push(memberShortfall(selection, legend.members));
  byId("legend-title").textContent = names.filter(Boolean).join(" · ");
  byId("legend-units").textContent = formatUnits(legend.units);

  const isRain = selection.variable.name === selection.store.rain && selection.statistic !== "above";
  const isExact = (/** @type {ColourClass} */ { low, high }) => low !== null && low === high;
  const keys = legend.classes.filter(isExact).map(({ colour, low, label }) => {
    const plain = isRain && low === 0 && selection.statistic !== "spread" ? say("noRain") : String(low);
    return key(colour, label ? className(selection.variable, Number(low)) : plain);
  });
  setChildren(byId("legend-keys"), [...keys, key(legend.missing_colour, say("noData"))]);
  setChildren(byId("legend-scale"), scale(legend.classes.filter((one) => !isExact(one))));
  const pixelDegrees = 360 / (TILE_SIZE * 2 ** tileRange.zoom);
  byId("legend-note").hidden = !legend.shows_highest || pixelDegrees <= selection.store.cell_degrees;
}

/**
 * Return a step for each class, labelled with its lower bound. Labels that would crowd are not shown.
 * @param {ColourClass[]} classes
 */
function scale(classes) {
  const labels = classes.map(({ low }) => (low === null ? "" : String(low)));
  const widest = Math.max(0, ...labels.map((label) => label.length));
  const stride = Math.ceil(((widest + 1) * classes.length) / LABEL_ROOM);
  return classes.map(({ colour, low, high }, index) => {
    const isShown = (index - 1) % stride === 0;
    const label = element("span", { class: isShown ? "bound" : "bound unseen" }, labels[index]);
    return element("li", { title: `${low ?? ""} – ${high ?? ""}` }, swatch(colour), label);
  });
}

/**
 * @param {string} colour
 * @param {string} label
 */
function key(colour, label) {
  return element("li", {}, swatch(colour), label);
}

/** @param {string} colour */
function swatch(colour) {
  const patch = element("span", { class: "swatch" });
  patch.style.setProperty("--colour", colour);
  return patch;
}
