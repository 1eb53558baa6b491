/** @file These keys work anywhere but in a field. None is among Leaflet's, which are the arrows, + and -. */

import { closeSeries, followNewest, stepBy, togglePlaying } from "../model/actions.js";
import { byId } from "./dom.js";
import { areOptionsShown, showOptions } from "./page.js";

/** @type {Map<string, () => void>} */
const ACTIONS = new Map([
  [",", () => stepBy(-1)],
  [".", () => stepBy(1)],
  [" ", togglePlaying],
  ["n", followNewest],
  ["/", focusOnPlace],
]);

export function setUpShortcuts() {
  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
    if (key === "Escape") dismiss();
    const ownsKey = `select, input:not([type=range])${key === " " ? ", button, summary" : ""}`;
    const action = ACTIONS.get(key.toLowerCase());
    if (!action || (target instanceof Element && target.matches(ownsKey))) return;
    event.preventDefault();
    action();
  });
}

function focusOnPlace() {
  showOptions(true);
  byId("place", HTMLInputElement).select();
  byId("place").focus();
}

/** Close the options if they lie over the map, or else the series, and give the focus back to the map. */
function dismiss() {
  const areOverMap = areOptionsShown() && byId("options-toggle").offsetParent !== null;
  if (areOverMap) showOptions(false);
  else closeSeries();
  byId("map").focus();
}
