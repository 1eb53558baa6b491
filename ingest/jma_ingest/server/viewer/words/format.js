/** @file Put words, times and numbers in the view's language and zone. */

import { state } from "../model/state.js";
import { DAY, HOUR, MINUTE, wallClock, ZONES } from "../model/time.js";
import { en } from "./en.js";
import { ja } from "./ja.js";

/** @typedef {keyof typeof en} Word */

const UNIT_SIGNS = new Map(
  Object.entries({ degC: "°C", degree: "°", "W/m2": "W/m²", "kg/m2": "kg/m²", 1: "" }),
);

/**
 * A format takes far longer to make than to use.
 * @type {Map<string, Intl.DateTimeFormat>}
 */
const dateFormats = new Map();

/**
 * @param {Word} word
 * @param {Record<string, string | number>} [values]
 */
export function say(word, values = {}) {
  return { en, ja }[state.view.language][word].replace(/\{(\w+)\}/g, (_, name) => String(values[name]));
}

/**
 * Return the time of day, such as 21:00.
 * @param {number} time
 */
export function formatClock(time) {
  return wallClock(time, state.view.zone).slice(11);
}

/**
 * Return the date with its year and its weekday.
 * @param {number} time
 */
export function formatDate(time) {
  return dateIn(time, { year: "numeric", month: "short", day: "numeric", weekday: "short" });
}

/**
 * Return the month and the day.
 * @param {number} time
 */
export function formatDay(time) {
  return dateIn(time, { month: state.view.language === "ja" ? "numeric" : "short", day: "numeric" });
}

/** @param {number} time */
export function formatDayAndClock(time) {
  return `${formatDay(time)} ${formatClock(time)}`;
}

/**
 * Return a lead or a period exactly, in hours and minutes.
 * @param {number} duration
 */
export function formatDuration(duration) {
  const hours = Math.floor(duration / HOUR);
  const minutes = Math.floor((duration % HOUR) / MINUTE);
  const parts = [];
  if (hours || !minutes) parts.push(say("hours", { count: hours }));
  if (minutes) parts.push(say("minutes", { count: minutes }));
  return parts.join(state.view.language === "ja" ? "" : " ");
}

/** @param {number} age */
export function formatAge(age) {
  return age < 2 * DAY ? formatDuration(age) : say("days", { count: Math.floor(age / DAY) });
}

/**
 * Return a number with two decimals at most, or more where it would otherwise read as 0.
 * @param {number} value
 */
export function formatNumber(value) {
  return String(Number(Math.abs(value) < 0.1 ? value.toPrecision(2) : value.toFixed(2)));
}

/** @param {string} units */
export function formatUnits(units) {
  return UNIT_SIGNS.get(units) ?? units;
}

/**
 * @param {number | null} value
 * @param {string} units
 */
export function formatValue(value, units) {
  if (value === null) return say("noData");
  return `${formatNumber(value)}${units === "degree" ? "" : " "}${formatUnits(units)}`.trim();
}

/** @param {import("../model/view.js").Place} place */
export function formatPlace({ latitude, longitude }) {
  return say("position", {
    latitude: Math.abs(latitude).toFixed(3),
    longitude: Math.abs(longitude).toFixed(3),
    northOrSouth: say(latitude < 0 ? "south" : "north"),
    eastOrWest: say(longitude < 0 ? "west" : "east"),
  });
}

/**
 * @param {number} time
 * @param {Intl.DateTimeFormatOptions} parts
 */
function dateIn(time, parts) {
  const { language, zone } = state.view;
  const locale = language === "ja" ? "ja-JP" : "en-GB";
  const key = JSON.stringify([locale, parts]);
  const format = dateFormats.get(key) ?? new Intl.DateTimeFormat(locale, { ...parts, timeZone: "UTC" });
  dateFormats.set(key, format);
  return format.format(time + ZONES[zone]);
}
