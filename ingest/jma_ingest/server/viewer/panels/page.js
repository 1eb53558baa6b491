/** @file Look after the page as a whole: its address, its language and zone, its credits and its options. */

import { selectionOf } from "../model/selection.js";
import { choose, state, watch } from "../model/state.js";
import { formatView } from "../model/view.js";
import { say } from "../words/format.js";
import { storeTitle } from "../words/names.js";
import { byId, element, setChildren, setName } from "./dom.js";

/** @import { Word } from "../words/format.js" */

/** Safari refuses to change the address more than about three times a second. */
const ADDRESS_INTERVAL = 350;

export function setUpPage() {
  mirrorViewInAddress();
  watch(() => [state.view.language], translate);
  watch(() => [state.view.language, state.view.store, state.catalog, state.settings], drawTitleAndCredits);
  bindRadios("language");
  bindRadios("zone");
  byId("options-toggle").addEventListener("click", () => showOptions(!areOptionsShown()));
  byId("stage").addEventListener("pointerdown", () => showOptions(false));
}

/**
 * Open or close the options, which on a small screen lie over the map.
 * @param {boolean} isShown
 */
export function showOptions(isShown) {
  byId("options-toggle").setAttribute("aria-expanded", String(isShown));
}

export function areOptionsShown() {
  return byId("options-toggle").getAttribute("aria-expanded") === "true";
}

function mirrorViewInAddress() {
  let isResting = false;
  function write() {
    const search = formatView(state.view);
    if (isResting || new URL(search, location.href).href === location.href) return;
    history.replaceState(null, "", search);
    isResting = true;
    setTimeout(() => {
      isResting = false;
      write();
    }, ADDRESS_INTERVAL);
  }
  watch(() => [state.view], write);
}

/** Fill in the words that index.html asks for, as an element's text or as its name. */
function translate() {
  document.documentElement.lang = state.view.language;
  for (const part of document.querySelectorAll("[data-text], [data-name]")) {
    if (!(part instanceof HTMLElement)) continue;
    const { text, name } = /** @type {{text?: Word, name?: Word}} */ (part.dataset);
    if (text) part.textContent = say(text);
    if (name) setName(part, say(name));
  }
}

function drawTitleAndCredits() {
  const store = selectionOf(state)?.store;
  document.title = store ? `${storeTitle(store)} | ${say("pageTitle")}` : say("pageTitle");
  const credits = [say("credit"), say("coastCredit"), state.settings?.base_map?.credit];
  setChildren(
    byId("credits"),
    credits.flatMap((credit) => (credit ? element("span", {}, credit) : [])),
  );
}

/**
 * Let the radio buttons of this name set the part of the view that has the same name.
 * @param {"language" | "zone"} name
 */
function bindRadios(name) {
  for (const radio of byId(name).querySelectorAll("input")) {
    radio.checked = radio.value === state.view[name];
    radio.addEventListener("change", () => choose({ [name]: radio.value }));
  }
}
