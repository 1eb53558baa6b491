/**
 * @file Start the viewer.
 *
 * `model` has the state and the rules for it, `loading` fills it from the server, `map` and `panels` draw it
 * and take the user's choices, and `words` puts it in Japanese or English.
 */

import { loadBackground } from "./loading/background.js";
import { stayConnected } from "./loading/live.js";
import { keepPictureCurrent } from "./loading/player.js";
import { keepSeriesCurrent } from "./loading/series.js";
import { addCoastlines } from "./map/coastlines.js";
import { createMap } from "./map/map.js";
import { addAreas, addBaseMap, addPlaceMarker } from "./map/overlays.js";
import { addPictureLayer } from "./map/picture-layer.js";
import { setUpChoices } from "./panels/choices.js";
import { setUpClock } from "./panels/clock.js";
import { setUpLegend } from "./panels/legend.js";
import { setUpNotices } from "./panels/notices.js";
import { setUpPage } from "./panels/page.js";
import { setUpPlaces } from "./panels/places.js";
import { setUpSeriesPanel } from "./panels/series-panel.js";
import { setUpShortcuts } from "./panels/shortcuts.js";
import { setUpTimeBar } from "./panels/time-bar.js";

// The first requests go out before anything is drawn, so that the server works meanwhile.
stayConnected();
loadBackground();

// The panels come before the map, since they decide its size.
setUpPage();
setUpChoices();
setUpPlaces();
setUpTimeBar();
setUpClock();
setUpLegend();
setUpNotices();
setUpSeriesPanel();
setUpShortcuts();

const map = createMap();
addBaseMap(map);
addPictureLayer(map);
addCoastlines(map);
addAreas(map);
addPlaceMarker(map);

keepPictureCurrent();
keepSeriesCurrent();
