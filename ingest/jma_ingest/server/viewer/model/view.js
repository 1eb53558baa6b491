/** @file The view is all that the user has chosen. The address holds it, so that it can be shared. */

import { isoTime, parseTime } from "./time.js";

export const TOTAL_HOURS = [1, 3, 24];
export const MIN_ZOOM = 2;
export const MAX_ZOOM = 13;

/**
 * @typedef {{latitude: number, longitude: number}} Place
 * @typedef {"mean" | "spread" | "above" | "member"} Statistic
 *
 * @typedef {object} View A null leaves the choice to the viewer.
 * @property {string | null} store
 * @property {string | null} variable
 * @property {number | null} level
 * @property {number | null} totalHours
 * @property {Statistic} statistic
 * @property {number} member
 * @property {number | null} threshold
 * @property {number | null} run A null follows the newest run.
 * @property {number | null} time A null follows the newest frame, or in a forecast the present.
 * @property {(Place & {zoom: number}) | null} camera
 * @property {Place | null} place
 * @property {string | null} area
 * @property {"mean" | "max"} areaStatistic
 * @property {boolean} drawsAreas
 * @property {"ja" | "en"} language
 * @property {import("./time.js").Zone} zone
 */

/**
 * Return the view that an address holds. Whatever makes no sense there gets its default.
 * @param {string} search
 * @param {string} browserLanguage
 * @returns {View}
 */
export function parseView(search, browserLanguage) {
  const parameters = new URLSearchParams(search);
  const text = (/** @type {string} */ name) => parameters.get(name) ?? "";
  const zone = text("tz") === "UTC" ? "UTC" : "JST";
  const member = parseNumber(text("member"));
  const threshold = parseNumber(text("above"));
  /** @type {Statistic} */
  let statistic = text("spread") === "true" ? "spread" : "mean";
  if (threshold !== null) statistic = "above";
  if (member !== null) statistic = "member";
  const language = ["ja", "en"].includes(text("lang")) ? text("lang") : browserLanguage;
  return {
    store: text("store") || null,
    variable: text("var") || null,
    level: parseNumber(text("level")),
    totalHours: TOTAL_HOURS.find((hours) => text("sum") === `${hours}h`) ?? null,
    statistic,
    member: member ?? 0,
    threshold,
    run: parseTime(text("run"), zone),
    time: parseTime(text("time"), zone),
    camera: parseCamera(text("map")),
    place: text("area") ? null : parsePlace(text("place")),
    area: text("area") || null,
    areaStatistic: text("stat") === "max" ? "max" : "mean",
    drawsAreas: text("areas") !== "off",
    language: language.startsWith("ja") ? "ja" : "en",
    zone,
  };
}

/**
 * Return the part of the address that holds a view, with its question mark.
 * @param {View} view
 */
export function formatView(view) {
  const { camera, place, statistic } = view;
  const parameters = {
    store: view.store,
    var: view.variable,
    level: view.level,
    sum: view.totalHours && `${view.totalHours}h`,
    member: statistic === "member" ? view.member : null,
    above: statistic === "above" ? view.threshold : null,
    spread: statistic === "spread" ? true : null,
    run: view.run === null ? null : isoTime(view.run),
    time: view.time === null ? null : isoTime(view.time),
    map: camera && `${camera.latitude.toFixed(4)},${camera.longitude.toFixed(4)},${camera.zoom}`,
    place: place && `${place.latitude},${place.longitude}`,
    area: view.area,
    stat: view.areaStatistic === "max" ? "max" : null,
    areas: view.drawsAreas ? null : "off",
    lang: view.language,
    tz: view.zone === "UTC" ? "UTC" : null,
  };
  // Colons and commas need no escape, and the address is easier to read without one.
  return `?${queryString(parameters).replaceAll("%3A", ":").replaceAll("%2C", ",")}`;
}

/** @typedef {Record<string, string | number | boolean | null>} Query */

/**
 * Return the parameters as they go into an address, leaving out those that are null.
 * @param {Query} query
 */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value !== null);
  return new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
}

/**
 * Return the finite number in a text, or null.
 * @param {string} [text]
 */
export function parseNumber(text) {
  return text?.trim() && Number.isFinite(Number(text)) ? Number(text) : null;
}

/** @param {string} text */
function parsePlace(text) {
  const [latitude = null, longitude = null] = text.split(",").map(parseNumber);
  if (latitude === null || longitude === null) return null;
  return Math.abs(latitude) <= 90 && Math.abs(longitude) <= 360 ? { latitude, longitude } : null;
}

/** @param {string} text */
function parseCamera(text) {
  const centre = parsePlace(text);
  const zoom = parseNumber(text.split(",")[2]);
  if (!centre || zoom === null) return null;
  return { ...centre, zoom: Math.min(Math.max(Math.round(zoom), MIN_ZOOM), MAX_ZOOM) };
}
