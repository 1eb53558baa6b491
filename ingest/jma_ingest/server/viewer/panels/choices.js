/** @file These controls choose the data: the store, variable, level, total, statistic and run. */

import { chooseStore, chooseVariable } from "../model/actions.js";
import { selectionOf, statisticsFor, unitsOf } from "../model/selection.js";
import { choose, state, watch } from "../model/state.js";
import { isoTime, parseTime } from "../model/time.js";
import { parseNumber } from "../model/view.js";
import { formatDayAndClock, formatUnits, say } from "../words/format.js";
import { memberName, storeTitle, variableName } from "../words/names.js";
import { byId, setOptions, showField } from "./dom.js";

/**
 * @import { Selection } from "../model/selection.js"
 * @import { Statistic } from "../model/view.js"
 * @import { Option } from "./dom.js"
 */

const KINDS = /** @type {const} */ (["observations", "runs", "latest"]);

export function setUpChoices() {
  onChange("store", chooseStore);
  onChange("variable", chooseVariable);
  onChange("level", (value) => choose({ level: Number(value) }));
  onChange("total", (value) => choose({ totalHours: parseNumber(value) }));
  onChange("statistic", (value) => chooseStatistic(/** @type {Statistic} */ (value)));
  onChange("member", (value) => choose({ member: Number(value) }));
  onChange("threshold", (value) => choose({ threshold: parseNumber(value) ?? state.view.threshold }));
  onChange("run", (value) => choose({ run: parseTime(value, "UTC") }));
  watch(() => [state.view, state.catalog, state.timeline], draw);
}

/**
 * @param {string} id
 * @param {(value: string) => void} react
 */
function onChange(id, react) {
  const control = /** @type {HTMLSelectElement | HTMLInputElement} */ (byId(id));
  control.addEventListener("change", () => react(control.value));
}

/**
 * A chance needs a threshold, so it starts with one from the middle of the scale that is shown.
 * @param {Statistic} statistic
 */
function chooseStatistic(statistic) {
  const selection = selectionOf(state);
  const classes = selection?.statistic === "spread" ? [] : (state.picture?.legend?.classes ?? []);
  const isRain = selection?.variable.name === selection?.store.rain;
  const suggested = isRain ? 1 : (classes[Math.floor(classes.length / 2)]?.low ?? 0);
  choose({ statistic, threshold: state.view.threshold ?? (statistic === "above" ? suggested : null) });
}

function draw() {
  const stores = state.catalog?.stores ?? [];
  const options = KINDS.flatMap((kind) =>
    stores
      .filter((store) => store.kind === kind)
      .map((store) => ({ value: store.name, label: storeTitle(store), group: say(kind) })),
  );
  const list = byId("store", HTMLSelectElement);
  setOptions(list, options, state.view.store);
  list.disabled = !options.length;

  const selection = selectionOf(state);
  byId("data-choices").hidden = !selection;
  if (!selection) return;
  list.title = storeTitle(selection.store);
  drawQuantity(selection);
  drawEnsemble(selection);
  drawRuns(selection);
}

/** @param {Selection} selection */
function drawQuantity({ store, variable, level, totalHours }) {
  const variables = store.variables.map((one) => ({ value: one.name, label: variableName(one) }));
  offer("variable", variables, variable.name);
  const levels = variable.on_levels ? store.levels : [];
  offer(
    "level",
    levels.map((value) => ({ value, label: `${value} hPa` })),
    level,
  );

  const offered = (variable.name === store.rain && timelineOf(store)?.offeredTotals) || [];
  const totals = offered.map((count) => ({ value: count, label: say("hours", { count }) }));
  const chosen = offered.find((hours) => hours === totalHours) ?? null;
  offer("total", totals.length ? [{ value: "", label: say("noTotal") }, ...totals] : [], chosen);
}

/** @param {Selection} selection */
function drawEnsemble(selection) {
  const { store, variable, statistic, member, threshold } = selection;
  const statistics = statistic ? statisticsFor(variable) : [];
  offer(
    "statistic",
    statistics.map((value) => ({ value, label: say(value) })),
    statistic,
  );
  const members = statistic === "member" ? store.members : [];
  offer(
    "member",
    members.map((value) => ({ value, label: memberName(value) })),
    member,
  );

  const input = byId("threshold", HTMLInputElement);
  showField(input, statistic === "above");
  if (document.activeElement !== input) input.value = String(threshold);
  byId("threshold-units").textContent = formatUnits(unitsOf(selection));
}

/** @param {Selection} selection */
function drawRuns({ store, run }) {
  const runs = (timelineOf(store)?.runs ?? []).toReversed().map(({ time, state: runState }) => {
    const label = `${formatDayAndClock(time)} ${state.view.zone}`;
    return { value: isoTime(time), label: runState === "unknown" ? label : `${label} · ${say(runState)}` };
  });
  const options = store.kind === "runs" ? [{ value: "", label: say("newestRun") }, ...runs] : [];
  offer("run", options, run === null ? null : isoTime(run));
}

/**
 * Return the timeline, unless it is still that of the store before.
 * @param {Selection["store"]} store
 */
function timelineOf(store) {
  return state.timeline?.selection.store.name === store.name ? state.timeline : null;
}

/**
 * Fill a list, which is hidden if there is nothing to choose.
 * @param {string} id
 * @param {Option[]} options
 * @param {string | number | null} chosen
 */
function offer(id, options, chosen) {
  const list = byId(id, HTMLSelectElement);
  setOptions(list, options, chosen);
  showField(list, options.length > 0);
}
