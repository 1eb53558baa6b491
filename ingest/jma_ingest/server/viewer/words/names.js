/** @file Name stores, variables and what is made of them, in the view's language. */

import { unitsOf } from "../model/selection.js";
import { state } from "../model/state.js";
import { HOUR, SECOND } from "../model/time.js";
import { formatDuration, formatValue, say } from "./format.js";
import { CLASS_NAMES, PRODUCT_TITLES, VARIABLE_NAMES } from "./japanese-names.js";

/**
 * @import { Store, Variable } from "../loading/api.js"
 * @import { Selection } from "../model/selection.js"
 */

/** @param {Store} store */
export function storeTitle(store) {
  const product = store.main_store.replace(/^test\//, "");
  const english = store.title.replace(/: the newest run for each valid time$/, "");
  let title = (isJapanese() && PRODUCT_TITLES.get(product)) || english;
  if (store.kind === "latest") title = say("joinedRuns", { title });
  return product === store.main_store ? title : say("testData", { title });
}

/** @param {Variable} variable */
export function variableName({ name, long_name, japanese_name }) {
  const height = /_(\d+(?:p\d+)?)m$/.exec(name);
  const japanese = japanese_name || VARIABLE_NAMES.get(name.slice(0, height?.index));
  if (!isJapanese() || !japanese) return long_name || name;
  // A Japanese name is the parameter's alone, so what tells its variables apart is added here.
  const tank = /_tank_(\d+)$/.exec(name);
  const days = /_(\d+)d$/.exec(name);
  if (height) return `${japanese}（地上${height[1].replace("p", ".")}m）`;
  if (tank) return `${japanese}（第${tank[1]}タンク）`;
  return days ? `${japanese}（${days[1]}日間）` : japanese;
}

/**
 * Name the selected variable or total, with its level.
 * @param {Selection} selection
 * @param {number | null} [periodSeconds] An amount of rain is named by its period, if that is known.
 */
export function quantityName({ store, variable, level, totalHours }, periodSeconds) {
  const isAmount = variable.name === store.rain && variable.units === "mm";
  const period = totalHours ? totalHours * HOUR : isAmount && periodSeconds && periodSeconds * SECOND;
  const name = period ? say("rainOver", { period: formatDuration(period) }) : variableName(variable);
  return level === null ? name : `${name} ${level} hPa`;
}

/**
 * Name what is made of an ensemble's members. The name is empty for any other store.
 * @param {Selection} selection
 */
export function statisticName(selection) {
  const { statistic, member, threshold } = selection;
  if (statistic === "member") return memberName(member);
  if (statistic === "above") return say("chanceAbove", { value: formatValue(threshold, unitsOf(selection)) });
  return statistic ? say(statistic) : "";
}

/** @param {number} member */
export function memberName(member) {
  return member === 0 ? say("control") : say("memberNumber", { member: member > 0 ? `+${member}` : member });
}

/**
 * Name a coded class by its meaning. The code itself would mislead: the tornado nowcast's 2 is likelihood 1.
 * @param {Variable} variable
 * @param {number} code
 */
export function className({ classes }, code) {
  const meaning = classes?.[code];
  if (meaning === undefined) return say("classNumber", { code });
  return (isJapanese() && CLASS_NAMES.get(meaning)) || meaning;
}

/**
 * Say how many members a statistic rests on. The text is empty if that is all of them.
 * @param {Selection} selection
 * @param {number | null} count
 */
export function memberShortfall({ store }, count) {
  const all = store.members.length;
  return count && count < all ? say("someMembers", { count, all }) : "";
}

function isJapanese() {
  return state.view.language === "ja";
}
