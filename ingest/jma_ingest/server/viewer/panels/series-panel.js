/** @file The panel under the map shows the series of a place or an area, in a chart and in figures. */

import { address } from "../loading/api.js";
import { closeSeries, showTime } from "../model/actions.js";
import { unitsOf } from "../model/selection.js";
import { choose, state, watch } from "../model/state.js";
import { nearestIndex } from "../model/time.js";
import { formatDayAndClock, formatNumber, formatPlace, formatValue, say } from "../words/format.js";
import { className, memberShortfall, quantityName, statisticName } from "../words/names.js";
import { drawChart, timeMark } from "./chart.js";
import { byId, element, serverSentence, setChildren } from "./dom.js";

/** @import { Series } from "../loading/series.js" */

/** @type {import("./chart.js").Axes | null} */
let axes = null;

/**
 * This is the time that the pointer or the keyboard is on.
 * @type {number | undefined}
 */
let pointedTime;

export function setUpSeriesPanel() {
  const statistic = byId("area-statistic", HTMLSelectElement);
  statistic.value = state.view.areaStatistic;
  statistic.addEventListener("change", () =>
    choose({ areaStatistic: statistic.value === "max" ? "max" : "mean" }),
  );
  byId("series-close").addEventListener("click", closeSeries);
  setUpPointing(byId("chart"));

  watch(() => [state.series, state.view, state.timeline === null], drawHeading);
  watch(() => [state.series, state.view.language, state.view.zone], drawSeries);
  watch(() => [state.picture], drawReadout);
  new ResizeObserver(drawSeries).observe(byId("chart"));
}

function loadedSeries() {
  return state.series && "times" in state.series && state.series.times.length ? state.series : null;
}

function drawHeading() {
  const { place, area } = state.view;
  const series = loadedSeries();
  byId("series").hidden = !(place || area) || (!state.timeline && !state.isLoading);
  byId("series-title").textContent = place ? formatPlace(place) : area;
  byId("series-quantity").textContent = series && quantityName(series.selection);
  byId("area-statistic").hidden = !area;

  const link = byId("csv", HTMLAnchorElement);
  link.hidden = !series;
  if (!series) return;
  link.href = address(series.source.path, { ...series.source.query, format: "csv", bom: true });
  const where = place ? `${place.latitude}_${place.longitude}` : area;
  link.download = `${series.selection.store.name}_${where}.csv`;
}

function drawSeries() {
  const series = loadedSeries();
  const { clientWidth: width, clientHeight: height } = byId("chart");
  const marks = byId("chart-marks", SVGGElement);
  axes = series && width ? drawChart(marks, series, { width, height }) : null;
  if (!axes) marks.replaceChildren();

  const problem = state.series && "problem" in state.series ? state.series.problem : null;
  const note = (/** @type {string} */ text, /** @type {string} */ sentence) =>
    element("p", {}, text, " ", serverSentence(sentence));
  const warnings = series?.warnings.map((sentence) => note(say("seriesWarning"), sentence)) ?? [];
  setChildren(byId("series-notes"), problem ? [note(say("noSeries"), problem)] : warnings);
  drawReadout();
}

/** Give the figures for the time that is pointed at, or else for the time of the map. */
function drawReadout() {
  const series = loadedSeries();
  const time = pointedTime ?? state.picture?.time;
  const marks = axes
    ? [...timeMark(axes, state.picture?.time, "shown"), ...timeMark(axes, pointedTime, "pointed")]
    : [];
  byId("chart-cursors", SVGGElement).replaceChildren(...marks);
  const readout = byId("readout");
  readout.setAttribute("aria-live", pointedTime === undefined ? "off" : "polite");
  if (!series || time === undefined) {
    readout.textContent = state.series ? "" : say("loading");
    return;
  }
  const when = element("span", { class: "when" }, `${formatDayAndClock(time)} ${state.view.zone}`);
  setChildren(readout, [when, ...figures(series, series.times.indexOf(time))]);
}

/**
 * Return the figures at one of the series' times. They are also the key to the chart's lines.
 * @param {Series} series
 * @param {number} index
 */
function figures({ selection, values, members, statistic }, index) {
  const units = unitsOf(selection);
  const figure = (/** @type {string} */ kind, /** @type {string} */ label, /** @type {string} */ text) =>
    element("span", { class: `figure ${label && kind}`, "data-kind": kind }, label, element("b", {}, text));
  const at = (/** @type {(number | null)[] | undefined} */ course, unit = units) =>
    formatValue(course?.[index] ?? null, unit);
  const code = selection.variable.classes && !members.size ? (values[index] ?? null) : null;
  if (code !== null) return [figure("main", "", className(selection.variable, code))];
  if (!members.size) return [figure("main", "", at(values))];

  const found = [figure("main", say("mean"), at(values))];
  if (members.has(0)) found.push(figure("control", say("control"), at(members.get(0))));
  const present = [...members.values()].map((course) => course[index] ?? null).filter((one) => one !== null);
  if (present.length) {
    const range = `${formatNumber(Math.min(...present))} – ${formatValue(Math.max(...present), units)}`;
    found.push(figure("member", memberShortfall(selection, present.length) || say("memberRange"), range));
  }
  if (selection.statistic === "member" && selection.member !== 0) {
    found.push(figure("chosen", statisticName(selection), at(members.get(selection.member))));
  } else if (statistic) {
    const isChance = selection.statistic === "above";
    found.push(
      figure(isChance ? "chance" : "spread", statisticName(selection), at(statistic, isChance ? "%" : units)),
    );
  }
  return found;
}

/**
 * Let the pointer and the arrow keys read the chart, and a click or Enter show that time on the map.
 * @param {HTMLElement} chart
 */
function setUpPointing(chart) {
  const pointAt = (/** @type {number | undefined} */ time, offset = 0) => {
    const times = loadedSeries()?.times;
    pointedTime =
      times && time !== undefined ? (times[nearestIndex(times, time) + offset] ?? time) : undefined;
    drawReadout();
  };
  const follow = (/** @type {MouseEvent} */ { clientX }) =>
    pointAt(axes?.timeAt(clientX - chart.getBoundingClientRect().left));
  chart.addEventListener("pointermove", follow);
  chart.addEventListener("pointerleave", () => pointAt(undefined));
  chart.addEventListener("blur", () => pointAt(undefined));
  chart.addEventListener("click", (event) => {
    follow(event);
    if (pointedTime !== undefined) showTime(pointedTime);
    pointAt(undefined);
  });
  chart.addEventListener("keydown", (event) => {
    const offset = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (offset) pointAt(pointedTime ?? state.picture?.time, offset);
    if (event.key === "Enter" && pointedTime !== undefined) showTime(pointedTime);
  });
}
