/** @file Draw a series as SVG: bars for rain, dots for directions and classes, and otherwise lines. */

import { isDirection } from "../model/selection.js";
import { state } from "../model/state.js";
import { DAY, roundDuration, ZONES } from "../model/time.js";
import { formatClock, formatDay, formatNumber } from "../words/format.js";
import { className } from "../words/names.js";
import { svgElement } from "./dom.js";

/**
 * @import { Series, Values } from "../loading/series.js"
 *
 * @typedef {object} Axes
 * @property {(time: number) => number} x
 * @property {(value: number) => number} y
 * @property {(x: number) => number} timeAt
 * @property {number} start
 * @property {number} end
 * @property {number[]} ticks These are the labelled values, from the lowest to the highest.
 */

const MARGIN = { top: 8, right: 18, bottom: 22, left: 44 };
const PIXELS_FOR_A_TIME = 64;
const LEFT_MARGIN_FOR_NAMES = 84;

/**
 * Draw the series, which must have at least one time, and return the axes that it was drawn on.
 * @param {Element} group
 * @param {Series} series
 * @param {{width: number, height: number}} size
 */
export function drawChart(group, series, size) {
  const axes = axesFor(series, size);
  const marks = hasBars(series) ? bars(series, axes) : lines(series, axes);
  group.replaceChildren(...gaps(series, axes), ...valueAxis(series, axes), ...timeAxis(axes), ...marks);
  return axes;
}

/**
 * Return an upright line at a time, or nothing if the chart does not reach that time.
 * @param {Axes} axes
 * @param {number | undefined} time
 * @param {string} name
 */
export function timeMark({ x, y, start, end, ticks }, time, name) {
  if (time === undefined || time < start || time > end) return [];
  return [svgElement("path", { class: name, d: `M${x(time)} ${MARGIN.top}V${y(ticks[0])}` })];
}

/** @param {Series} series */
function isRain({ selection }) {
  return selection.variable.name === selection.store.rain;
}

/** @param {Series} series */
function hasClasses({ selection, members }) {
  return selection.variable.classes !== null && !members.size;
}

/** @param {Series} series */
function hasBars(series) {
  return isRain(series) && !series.members.size;
}

/**
 * @param {Series} series
 * @param {{width: number, height: number}} size
 * @returns {Axes}
 */
function axesFor(series, { width, height }) {
  const { times, step } = series;
  const start = hasBars(series) || times.length === 1 ? times[0] - step : times[0];
  const end = times.length === 1 ? times[0] + step : times[times.length - 1];
  const ticks = valueTicks(series);
  const [low, high] = [ticks[0], ticks[ticks.length - 1]];
  const left = hasClasses(series) ? LEFT_MARGIN_FOR_NAMES : MARGIN.left;
  const across = width - left - MARGIN.right;
  const down = height - MARGIN.top - MARGIN.bottom;
  return {
    x: (time) => left + (across * (time - start)) / (end - start),
    y: (value) => MARGIN.top + (down * (high - value)) / (high - low),
    timeAt: (x) => start + ((x - left) / across) * (end - start),
    start,
    end,
    ticks,
  };
}

/**
 * Return a few round values that enclose all that is drawn.
 * @param {Series} series
 */
function valueTicks(series) {
  const { selection, values, members } = series;
  if (isDirection(selection.variable)) return [0, 90, 180, 270, 360];
  const drawn = [values, ...members.values()].flat().filter((value) => value !== null);
  drawn.push(...Object.keys(selection.variable.classes ?? {}).map(Number));
  if (selection.statistic === "above") drawn.push(selection.threshold);
  if (isRain(series) || !drawn.length) drawn.push(0, 1);
  const low = drawn.reduce((one, other) => Math.min(one, other));
  const high = drawn.reduce((one, other) => Math.max(one, other));
  const rough = Math.max((high - low || 1) / 4, hasClasses(series) ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.floor(low / step);
  const count = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
}

/**
 * @param {Series} series
 * @param {Axes} axes
 */
function valueAxis(series, { x, y, start, end, ticks }) {
  const label = (/** @type {number} */ value) =>
    hasClasses(series) ? className(series.selection.variable, value) : formatNumber(value);
  return ticks.flatMap((value) => [
    svgElement("path", { class: "grid", d: `M${x(start)} ${y(value)}H${x(end)}` }),
    svgElement("text", { class: "value-label", x: x(start) - 6, y: y(value) }, label(value)),
  ]);
}

/** @param {Axes} axes */
function timeAxis(axes) {
  const { x, y, start, end, ticks } = axes;
  const least = ((end - start) * PIXELS_FOR_A_TIME) / Math.max(1, x(end) - x(start));
  const step = roundDuration(least);
  const offset = ZONES[state.view.zone];
  const parts = [];
  for (let time = Math.ceil((start + offset) / step) * step - offset; time <= end; time += step) {
    const isMidnight = (time + offset) % DAY === 0;
    const place = { class: isMidnight ? "time-label day" : "time-label", x: x(time), y: y(ticks[0]) + 16 };
    parts.push(svgElement("text", place, isMidnight ? formatDay(time) : formatClock(time)));
    if (isMidnight) parts.push(...timeMark(axes, time, "grid"));
  }
  return parts;
}

/**
 * Shade the times without a value, so that a gap cannot be taken for a dry spell.
 * @param {Series} series
 * @param {Axes} axes
 */
function gaps({ times, values, step }, { x, y, start, ticks }) {
  const outlines = times.flatMap((time, index) => {
    if (values[index] !== null) return [];
    const from = Math.max(start, times[index - 1] ?? time - step);
    return `M${x(from)} ${MARGIN.top}H${x(time)}V${y(ticks[0])}H${x(from)}z`;
  });
  return outlines.length ? [svgElement("path", { class: "gap", d: outlines.join("") })] : [];
}

/**
 * Return a bar for each value. It ends at its time, as the rain's period does.
 * @param {Series} series
 * @param {Axes} axes
 */
function bars({ times, values, step }, { x, y }) {
  return times.flatMap((time, index) => {
    const value = values[index];
    if (!value) return [];
    const width = 0.85 * (x(time) - x(times[index - 1] ?? time - step));
    const height = Math.max(1, y(0) - y(value));
    return svgElement("rect", { class: "bar", x: x(time) - width, y: y(0) - height, width, height });
  });
}

/**
 * @param {Series} series
 * @param {Axes} axes
 */
function lines({ selection, times, values, members }, { x, y, start, end }) {
  const isDotted = isDirection(selection.variable) || selection.variable.classes !== null;
  /** A value without a neighbour is a stroke of no length, which its round cap shows as a dot. */
  const line = (/** @type {Values} */ course, /** @type {string} */ name) => {
    const strokes = course.map((value, index) => {
      if (value === null) return "";
      const point = `${x(times[index]).toFixed(1)} ${y(value).toFixed(1)}`;
      return isDotted || (course[index - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
    });
    const isAllDots = !strokes.some((stroke) => stroke.startsWith("L"));
    return svgElement("path", { class: `line ${name}${isAllDots ? " dots" : ""}`, d: strokes.join("") });
  };

  const parts = [...members.values()].map((course) => line(course, "member"));
  const control = members.get(0);
  const chosen = selection.statistic === "member" && selection.member !== 0 && members.get(selection.member);
  if (control) parts.push(line(control, "control"));
  parts.push(line(values, "main"));
  if (chosen) parts.push(line(chosen, "chosen"));
  if (selection.statistic === "above") {
    parts.push(
      svgElement("path", { class: "threshold", d: `M${x(start)} ${y(selection.threshold)}H${x(end)}` }),
    );
  }
  return parts;
}
