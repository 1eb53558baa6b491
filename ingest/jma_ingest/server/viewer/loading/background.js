/** @file Load what does not change while the server runs: its settings, the areas and the coastlines. */

import { state, update } from "../model/state.js";
import { fetchJson } from "./api.js";
import { keepDoing } from "./task.js";

export function loadBackground() {
  keepDoing(
    () => null,
    async (signal) => update({ coastlines: await fetchJson("viewer/coastlines.json", signal) }),
  );
  // A server that was lost may have been started again with other settings.
  keepDoing(
    () => state.connection === "lost",
    async (signal) => {
      if (state.connection === "lost") return;
      update({ settings: await fetchJson("viewer/settings.json", signal) });
      update({ areas: state.settings?.has_areas ? await fetchJson("api/areas", signal) : null });
    },
  );
}
