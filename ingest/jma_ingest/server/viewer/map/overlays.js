/** @file Draw what lies under and over the picture: a base map, the areas and the chosen place. */

import { chooseArea } from "../model/actions.js";
import { state, watch } from "../model/state.js";
import { element } from "../panels/dom.js";

const AREA = { color: "#0b7a6b", weight: 1.2, fillColor: "#0b7a6b", fillOpacity: 0 };
const CHOSEN_AREA = { ...AREA, weight: 3 };

/** @param {L.Map} map */
export function addBaseMap(map) {
  /** @type {L.TileLayer | null} */
  let layer = null;
  watch(
    () => [state.settings?.base_map?.url],
    () => {
      const url = state.settings?.base_map?.url;
      layer?.remove();
      layer = url ? L.tileLayer(url).addTo(map) : null;
      document.body.classList.toggle("has-base-map", layer !== null);
    },
  );
}

/** @param {L.Map} map */
export function addAreas(map) {
  /** @type {Map<string, L.GeoJSON>} */
  const outlines = new Map();
  const group = L.layerGroup();
  watch(
    () => [state.areas],
    () => {
      outlines.clear();
      for (const feature of state.areas?.features ?? []) {
        const { name } = feature.properties;
        const outline = L.geoJSON(feature, { style: AREA });
        // Leaflet would read a string as HTML, so the name goes in as an element.
        outline.bindTooltip(element("span", {}, name), { sticky: true });
        outline.on("click", (event) => {
          L.DomEvent.stopPropagation(event);
          chooseArea(name);
        });
        outlines.set(name, outline);
      }
    },
  );
  watch(
    () => [state.areas, state.view.area, state.view.drawsAreas],
    () => {
      group.clearLayers().addTo(map);
      for (const [name, outline] of outlines) {
        const isChosen = name === state.view.area;
        if (isChosen || state.view.drawsAreas)
          group.addLayer(outline.setStyle(isChosen ? CHOSEN_AREA : AREA));
      }
    },
  );
  whenChosenAnew(
    () => state.view.area,
    (name) => {
      const bounds = outlines.get(name)?.getBounds();
      if (bounds && !map.getBounds().intersects(bounds)) map.fitBounds(bounds, { animate: false });
    },
  );
}

/** @param {L.Map} map */
export function addPlaceMarker(map) {
  const icon = L.divIcon({ className: "place-marker", iconSize: [18, 18] });
  const marker = L.marker([0, 0], { icon, interactive: false, keyboard: false });
  watch(
    () => [state.view.place],
    () => {
      const { place } = state.view;
      if (!place) {
        marker.remove();
        return;
      }
      // The map repeats, so the marker goes on the copy that is nearest to its middle.
      const turns = Math.round((map.getCenter().lng - place.longitude) / 360);
      marker.setLatLng([place.latitude, place.longitude + 360 * turns]).addTo(map);
    },
  );
  whenChosenAnew(
    () => state.view.place,
    () => {
      // The series has just opened, and may have taken the part of the screen where the place was.
      map.invalidateSize({ pan: false });
      map.panInside(marker.getLatLng(), { padding: [48, 72], animate: false });
    },
  );
}

/**
 * React to each choice that the user makes, but not to the one in the address, which has its own position.
 * @template Choice
 * @param {() => Choice | null} choice
 * @param {(chosen: Choice) => void} react
 */
function whenChosenAnew(choice, react) {
  const original = choice();
  let hasChanged = false;
  watch(
    () => [choice()],
    () => {
      const chosen = choice();
      hasChanged ||= chosen !== original;
      if (hasChanged && chosen !== null) react(chosen);
    },
  );
}
