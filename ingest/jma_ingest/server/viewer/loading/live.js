/** @file Keep the catalog of stores up to date, by following the server's events. */

import { defaultStore, selectionOf } from "../model/selection.js";
import { choose, state, update } from "../model/state.js";
import { isoTime, SECOND } from "../model/time.js";
import { address, fetchJson, sleep } from "./api.js";
import { forgetAffected, forgetAll } from "./cache.js";

/** @import { StoreEvent } from "./cache.js" */

/** The server sends a heartbeat every 10 seconds, so this much silence means that two were missed. */
const LONGEST_SILENCE = 25 * SECOND;
const RECONNECT_DELAY = 2 * SECOND;
/** A store becomes late without any event, so the catalog is also read this often. */
const CATALOG_INTERVAL = 30 * SECOND;
/** Events that come in a burst are acted on together, this far apart. */
const BURST_INTERVAL = SECOND / 2;

/** Stay connected for as long as the tab can be seen. */
export function stayConnected() {
  let connection = connect();
  // A browser allows only six connections to a server, which a few hidden tabs would use up.
  document.addEventListener("visibilitychange", () => {
    connection.abort();
    if (document.hidden) update({ connection: "paused" });
    else connection = connect();
  });

  function connect() {
    const controller = new AbortController();
    follow(controller).catch(() => giveUp(controller));
    return controller;
  }

  /** @param {AbortController} controller */
  function giveUp(controller) {
    if (controller.signal.aborted) return;
    controller.abort();
    update({ connection: "lost" });
    setTimeout(() => {
      if (connection === controller && !document.hidden) connection = connect();
    }, RECONNECT_DELAY);
  }

  /** @param {AbortController} controller */
  async function follow(controller) {
    const { signal } = controller;
    let watchdog = 0;
    const expectSignOfLife = () => {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => giveUp(controller), LONGEST_SILENCE);
    };
    expectSignOfLife();

    // Anything may have happened while no events were heard.
    const catalog = await fetchCatalog(signal);
    forgetAll();
    adopt(catalog, true);
    if (document.hidden) {
      controller.abort();
      update({ connection: "paused" });
      return;
    }

    const refresh = refresher(signal, () => giveUp(controller));
    const timer = setInterval(refresh, CATALOG_INTERVAL);
    const stream = new EventSource(address("api/events", { since: isoTime(catalog.now - SECOND) }));
    stream.addEventListener("message", ({ data }) => refresh(JSON.parse(data)));
    stream.addEventListener("error", () => giveUp(controller));
    stream.addEventListener("heartbeat", () => {
      expectSignOfLife();
      update({ connection: "live" });
    });
    signal.addEventListener("abort", () => {
      stream.close();
      clearInterval(timer);
    });
  }
}

/**
 * Return a function that reads the catalog again and acts on an event, with one reading at a time.
 * @param {AbortSignal} signal
 * @param {() => void} onFailure
 */
function refresher(signal, onFailure) {
  /** @type {StoreEvent[]} */
  const waiting = [];
  let isWanted = false;
  let isRunning = false;

  async function run() {
    isRunning = true;
    while (isWanted) {
      isWanted = false;
      const events = waiting.splice(0);
      const catalog = await fetchCatalog(signal);
      const shown = selectionOf(state)?.store.main_store;
      const concernsShown = events.some(({ store }) => store === shown);
      forgetAffected(events);
      adopt(catalog, concernsShown);
      await sleep(BURST_INTERVAL, signal);
    }
    isRunning = false;
  }

  return (/** @type {StoreEvent | undefined} */ event) => {
    if (event) waiting.push(event);
    isWanted = true;
    if (!isRunning) run().catch(onFailure);
  };
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<import("../model/state.js").Catalog>}
 */
async function fetchCatalog(signal) {
  /** @type {[{stores: any[]}, {time: string, stores: import("./api.js").StoreStatus[]}]} */
  const [{ stores }, status] = await Promise.all([
    fetchJson("api/stores", signal),
    fetchJson("api/status", signal),
  ]);
  return {
    stores: stores.filter((store) => store.bounds && store.variables.length),
    unreadable: stores.filter((store) => store.error),
    statuses: status.stores,
    now: Date.parse(status.time),
  };
}

/**
 * @param {import("../model/state.js").Catalog} catalog
 * @param {boolean} mayHaveChanged This says whether the data on the screen must be asked for again.
 */
function adopt(catalog, mayHaveChanged) {
  update({ catalog, revision: state.revision + Number(mayHaveChanged) });
  if (state.view.store === null) choose({ store: defaultStore(catalog.stores)?.name ?? null });
}
