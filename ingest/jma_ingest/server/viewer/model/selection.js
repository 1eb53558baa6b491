/** @file A selection is the view's choice of data, made to fit what the store has. */

import { isoTime } from "./time.js";

/**
 * @import { Store, Variable } from "../loading/api.js"
 * @import { State } from "./state.js"
 * @import { Query, Statistic } from "./view.js"
 *
 * @typedef {object} Selection
 * @property {Store} store
 * @property {Variable} variable
 * @property {number | null} level
 * @property {number | null} totalHours
 * @property {Statistic | null} statistic It is null unless the store is an ensemble.
 * @property {number} member
 * @property {number} threshold
 * @property {number | null} run
 */

const USUAL_LEVEL = 850;

/**
 * Return the store to start with, which is the rain radar with the newest data if there is one.
 * @param {Store[]} stores
 * @returns {Store | undefined}
 */
export function defaultStore(stores) {
  const merits = (/** @type {Store} */ store) => [
    Number(store.newest !== null),
    Number(!store.name.startsWith("test/")),
    Number(store.kind === "observations" && store.rain === "precipitation_rate"),
    Number(store.rain !== null),
    Number(store.kind !== "latest"),
    store.newest ? Date.parse(store.newest) : 0,
  ];
  return stores.toSorted((one, other) => {
    const others = merits(other);
    const differences = merits(one).map((merit, index) => others[index] - merit);
    return differences.find(Boolean) ?? 0;
  })[0];
}

/**
 * Return what the view selects, or null if the server has no such store.
 * @param {Pick<State, "view" | "catalog">} state
 * @returns {Selection | null}
 */
export function selectionOf({ view, catalog }) {
  const store = catalog?.stores.find(({ name }) => name === view.store);
  if (!store) return null;
  const variable =
    store.variables.find(({ name }) => name === view.variable) ??
    store.variables.find(({ name }) => name === store.rain) ??
    store.variables.find(({ name }) => name.startsWith("temperature")) ??
    store.variables[0];
  const isRain = variable.name === store.rain;
  const canBeShown = statisticsFor(variable).includes(view.statistic);
  const statistic = canBeShown ? view.statistic : "mean";
  return {
    store,
    variable,
    level: variable.on_levels ? firstOffered([view.level, USUAL_LEVEL], store.levels) : null,
    totalHours: isRain ? view.totalHours : null,
    statistic: store.members.length ? statistic : null,
    member: firstOffered([view.member, 0], store.members) ?? 0,
    threshold: view.threshold ?? 0,
    run: store.kind === "runs" ? view.run : null,
  };
}

/**
 * Return the ways in which an ensemble's variable can be shown.
 * @param {Variable} variable
 * @returns {Statistic[]}
 */
export function statisticsFor(variable) {
  return isDirection(variable) ? ["mean", "member"] : ["mean", "spread", "above", "member"];
}

/** @param {Variable} variable */
export function isDirection(variable) {
  return variable.units === "degree";
}

/**
 * Return the units of the selected quantity, before any statistic is taken.
 * @param {Selection} selection
 */
export function unitsOf({ totalHours, variable }) {
  return totalHours ? "mm" : variable.familiar_units;
}

/**
 * Return the options that ask the server for the selected quantity, in all members.
 * @param {Selection} selection
 * @returns {Query}
 */
export function quantityQuery({ variable, level, totalHours, run }) {
  return {
    ...(totalHours ? { sum: `${totalHours}h` } : { var: variable.name }),
    level,
    run: run === null ? null : isoTime(run),
    units: "familiar",
  };
}

/**
 * Return the options that make one value of an ensemble's members.
 * @param {Selection} selection
 * @returns {Query}
 */
export function statisticQuery({ statistic, member, threshold }) {
  if (statistic === null) return {};
  return { [statistic]: { mean: true, spread: true, above: threshold, member }[statistic] };
}

/**
 * Return the first of the wishes that is on offer, or else the first that is offered.
 * @param {(number | null)[]} wishes
 * @param {number[]} offered
 */
function firstOffered(wishes, offered) {
  return wishes.find((wish) => wish !== null && offered.includes(wish)) ?? offered.at(0) ?? null;
}
