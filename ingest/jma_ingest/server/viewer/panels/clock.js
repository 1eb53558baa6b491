/** @file The clock on the map gives the time of the picture, and says whether the view follows the newest. */

import { state, watch } from "../model/state.js";
import { isoTime } from "../model/time.js";
import { formatClock, formatDate, formatDayAndClock, formatDuration, say } from "../words/format.js";
import { byId } from "./dom.js";

export function setUpClock() {
  watch(() => [state.picture, state.view, state.isPlaying, state.connection], draw);
}

function draw() {
  const { picture, view } = state;
  byId("clock").hidden = !picture;
  if (!picture) return;
  const { time, selection } = picture;
  const { run } = selection;
  byId("clock-time", HTMLTimeElement).dateTime = isoTime(time);
  byId("clock-time").textContent = formatClock(time);
  byId("clock-zone").textContent = view.zone;
  byId("clock-date").textContent = formatDate(time);
  byId("clock-lead").textContent =
    run === null ? "" : say("runAndLead", { run: formatDayAndClock(run), lead: formatDuration(time - run) });
  const word = mode();
  byId("mode").dataset.mode = word;
  byId("mode").textContent = say(word);
}

function mode() {
  const { view, picture, isPlaying, connection } = state;
  if (isPlaying) return "playing";
  if (view.time !== null) return "pinned";
  if (view.run !== null && picture?.selection.store.kind === "runs") return "pinnedRun";
  return connection === "lost" ? "offline" : "following";
}
