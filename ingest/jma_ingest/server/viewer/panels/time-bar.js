/** @file These controls move through time: the slider, the loop's buttons, and the jump to a date. */

import { followNewest, jumpTo, showTime, stepBy, togglePlaying } from "../model/actions.js";
import { state, watch } from "../model/state.js";
import { parseTime, roundDuration, wallClock, ZONES } from "../model/time.js";
import { formatClock, formatDate, formatDay, say } from "../words/format.js";
import { byId, element, setName } from "./dom.js";
import { showOptions } from "./page.js";

const PIXELS_FOR_A_LABEL = 56;

export function setUpTimeBar() {
  const slider = byId("slider", HTMLInputElement);
  slider.addEventListener("input", () => {
    const time = state.timeline?.frames[slider.valueAsNumber];
    if (time !== undefined) showTime(time);
  });
  byId("play").addEventListener("click", togglePlaying);
  byId("previous").addEventListener("click", () => stepBy(-1));
  byId("next").addEventListener("click", () => stepBy(1));
  byId("newest").addEventListener("click", followNewest);

  watch(() => [state.timeline, state.view, state.isPlaying, state.picture], drawControls);
  watch(() => [state.timeline, state.view.language, state.view.zone], drawLabels);
  new ResizeObserver(drawLabels).observe(slider);
  setUpJump();
}

function drawControls() {
  const { timeline, view, isPlaying, picture } = state;
  const frames = timeline?.frames ?? [];
  const slider = byId("slider", HTMLInputElement);
  const play = byId("play", HTMLButtonElement);
  slider.disabled = play.disabled = frames.length < 2;
  play.classList.toggle("is-playing", isPlaying);
  setName(play, say(isPlaying ? "pause" : "play"));
  // These buttons are not disabled outright, since the keyboard's focus would then be lost.
  const dim = (/** @type {string} */ id, /** @type {boolean} */ isUseless) =>
    byId(id).setAttribute("aria-disabled", String(isUseless));
  dim("newest", view.time === null && view.run === null && !isPlaying);

  const wanted = view.time !== null && frames.includes(view.time) ? view.time : timeline?.time;
  const time = isPlaying && picture ? picture.time : wanted;
  dim("previous", time === timeline?.times.at(0));
  dim("next", time === timeline?.times.at(-1));
  if (time === undefined) return;
  slider.max = String(frames.length - 1);
  slider.value = String(frames.indexOf(time));
  slider.setAttribute("aria-valuetext", `${formatDate(time)} ${formatClock(time)} ${view.zone}`);
}

/** Label some frames under the slider, with the day wherever it changes. */
function drawLabels() {
  const holder = byId("slider-labels");
  const frames = state.timeline?.frames ?? [];
  let lastDay = "";
  const labels = labelledFrames(frames, holder.clientWidth).map((time) => {
    const day = formatDay(time);
    const label = element("span", {}, formatClock(time), element("b", {}, day === lastDay ? "" : day));
    label.style.left = `${(100 * frames.indexOf(time)) / Math.max(1, frames.length - 1)}%`;
    lastDay = day;
    return label;
  });
  holder.replaceChildren(...labels);
}

/**
 * Return the first frame of each round period, such as an hour or a day, as far as their labels have room.
 * @param {number[]} frames
 * @param {number} width
 */
function labelledFrames(frames, width) {
  if (frames.length < 2) return frames;
  const framesForALabel = ((frames.length - 1) * PIXELS_FOR_A_LABEL) / Math.max(1, width);
  const step = Math.min(...frames.slice(1).map((time, index) => time - frames[index]));
  const period = roundDuration(framesForALabel * step);
  const periodOf = (/** @type {number} */ time) => Math.floor((time + ZONES[state.view.zone]) / period);
  let lastLabelled = Number.NEGATIVE_INFINITY;
  return frames.filter((time, index) => {
    const startsPeriod = periodOf(time) !== periodOf(frames[index - 1] ?? time - step);
    if (!startsPeriod || index - lastLabelled < 0.8 * framesForALabel) return false;
    lastLabelled = index;
    return true;
  });
}

function setUpJump() {
  const input = byId("jump", HTMLInputElement);
  byId("jump-form").addEventListener("submit", (event) => {
    event.preventDefault();
    const time = parseTime(input.value, state.view.zone);
    if (time === null) return;
    showOptions(false);
    jumpTo(time);
  });
  watch(
    () => [state.timeline?.time, state.view.zone],
    () => {
      const { timeline, view } = state;
      byId("jump-zone").textContent = view.zone;
      if (timeline && document.activeElement !== input) input.value = wallClock(timeline.time, view.zone);
    },
  );
}
