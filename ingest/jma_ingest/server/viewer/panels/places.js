/** @file These controls choose a place by typing it, and an area from a list. */

import { address, fetchJson, Refusal } from "../loading/api.js";
import { chooseArea, choosePlace } from "../model/actions.js";
import { choose, state, watch } from "../model/state.js";
import { say } from "../words/format.js";
import { byId, setOptions, showField } from "./dom.js";
import { showOptions } from "./page.js";

export function setUpPlaces() {
  setUpTypedPlace();
  setUpAreas();
}

function setUpTypedPlace() {
  const input = byId("place", HTMLInputElement);
  const complain = (/** @type {string} */ complaint) => {
    byId("place-problem").textContent = complaint;
    input.setAttribute("aria-invalid", String(complaint !== ""));
  };
  byId("place-form").addEventListener("submit", async (event) => {
    event.preventDefault();
    complain("");
    try {
      const place = await fetchJson(address("viewer/place", { text: input.value }));
      showOptions(false);
      choosePlace(place);
    } catch (error) {
      complain(say(error instanceof Refusal && !error.mayPass ? "badPlace" : "lost"));
    }
  });
  watch(
    () => [state.view.language, state.view.place, state.view.area],
    () => {
      const { place } = state.view;
      input.placeholder = say("placeHint");
      input.value = place ? `${place.latitude}, ${place.longitude}` : "";
      complain("");
    },
  );
}

function setUpAreas() {
  const list = byId("area", HTMLSelectElement);
  const checkbox = byId("draws-areas", HTMLInputElement);
  checkbox.checked = state.view.drawsAreas;
  checkbox.addEventListener("change", () => choose({ drawsAreas: checkbox.checked }));
  list.addEventListener("change", () => chooseArea(list.value || null));
  watch(
    () => [state.areas, state.view.area, state.view.language],
    () => {
      const names = state.areas?.features.map(({ properties }) => properties.name) ?? [];
      const options = names.map((name) => ({ value: name, label: name }));
      setOptions(list, [{ value: "", label: say("noArea") }, ...options], state.view.area);
      showField(list, names.length > 0);
    },
  );
}
