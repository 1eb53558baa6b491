/** @file Run the work that the state calls for, and drop it as soon as the state calls for other work. */

import { watch } from "../model/state.js";
import { SECOND } from "../model/time.js";
import { Refusal, Unreachable } from "./api.js";

export const RETRY_DELAY = 5 * SECOND;

/**
 * Start `work` whenever the inputs change, and again after a failure that may pass.
 * @param {() => unknown} inputs They are compared as JSON.
 * @param {(signal: AbortSignal) => Promise<void>} work It must not change the state after the signal.
 * @param {(error: Refusal | Unreachable) => void} [onFailure]
 */
export function keepDoing(inputs, work, onFailure) {
  let controller = new AbortController();

  async function start() {
    controller.abort();
    controller = new AbortController();
    const { signal } = controller;
    try {
      await work(signal);
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Refusal || error instanceof Unreachable)) throw error;
      onFailure?.(error);
      if (error instanceof Unreachable || error.mayPass) {
        setTimeout(() => signal.aborted || start(), RETRY_DELAY);
      }
    }
  }

  watch(() => [JSON.stringify(inputs())], start);
}
