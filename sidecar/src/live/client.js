// Keeps a page in step with Larder: larder.subscribe(url, response => ...) calls back now and whenever the data changes.
/* global takes */
(() => {
  /**
   * @typedef {object} Subscription
   * @property {string} url
   * @property {(response: Response) => unknown} listener
   * @property {string[] | null} marks What its last response had in x-larder-live; null while one is on its way.
   * @property {boolean} isOutdated Whether an invalidation came while its response was on its way.
   * @property {number} round Counts its fetches, so that only the last one is delivered.
   * @property {ReturnType<typeof setTimeout>} [timer]
   */

  const HEARTBEAT_MS = 15_000;
  const LONGEST_TIMER_MS = 2 ** 31 - 1;
  /** @type {Invalidation} */
  const EVERYTHING = { all: true, tags: [], buckets: [], stamp: 0 };

  const base = new URL(".", /** @type {HTMLScriptElement} */ (document.currentScript).src);
  /** @type {Set<Subscription>} */
  const subscriptions = new Set();
  let newestStamp = 0;
  let isConnected = false;
  /** @type {string | undefined} */
  let build;

  /**
   * Resolves once the worker has dropped what the invalidation takes, or at once where there is none.
   * @param {Invalidation} [invalidation]
   * @returns {Promise<unknown>}
   */
  function tellWorker(invalidation) {
    const worker = navigator.serviceWorker?.controller;
    return new Promise((resolve) => {
      const { port1, port2 } = new MessageChannel();
      port1.onmessage = resolve;
      worker?.postMessage({ isConnected, invalidation }, [port2]);
      setTimeout(resolve, worker ? 2000 : 0);
    });
  }

  /**
   * @param {Subscription} subscription
   * @param {number} [failures]
   */
  async function load(subscription, failures = 0) {
    const round = ++subscription.round;
    clearTimeout(subscription.timer);
    [subscription.marks, subscription.isOutdated] = [null, false];
    const response = await fetch(subscription.url).catch(() => null);
    if (round !== subscription.round) return;
    const marks = response?.headers.get("x-larder-live")?.split(" ") ?? [];
    // It may have come from a pod that has not heard of the invalidation yet.
    const isBehind = Number(marks[1]) < newestStamp && failures < 5;
    if (!response || response.status >= 500 || isBehind) {
      loadLater(subscription, Math.min(100 * 2 ** failures, 30_000), failures + 1);
      return;
    }
    subscription.marks = marks;
    if (subscription.isOutdated) loadLater(subscription, 0, 0);
    else if (marks.length > 0) loadLater(subscription, Math.max(Number(marks[0]), 1) * 1000, 0);
    subscription.listener(response);
  }

  /**
   * @param {Subscription} subscription
   * @param {number} delayMs
   * @param {number} failures
   */
  function loadLater(subscription, delayMs, failures) {
    clearTimeout(subscription.timer);
    subscription.timer = setTimeout(load, Math.min(delayMs + Math.random() * 200, LONGEST_TIMER_MS), subscription, failures);
  }

  /** @param {Invalidation} invalidation */
  async function apply(invalidation) {
    newestStamp = Math.max(newestStamp, invalidation.stamp);
    await tellWorker(invalidation);
    for (const subscription of subscriptions) {
      if (subscription.marks === null) {
        // What is on its way may be from before this. It is still delivered, and then fetched again.
        subscription.isOutdated = true;
      } else if (takes(invalidation, subscription.marks)) {
        subscription.marks = null;
        loadLater(subscription, 0, 0);
      }
    }
  }

  /** @type {EventSource | undefined} */
  let source;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let watchdog;

  /** @param {number} delayMs */
  function connectUnlessHeardWithin(delayMs) {
    clearTimeout(watchdog);
    watchdog = setTimeout(connect, delayMs);
  }

  function connect() {
    source?.close();
    isConnected = false;
    connectUnlessHeardWithin(3 * HEARTBEAT_MS);
    source = new EventSource(new URL("events", base));
    source.addEventListener("hello", async (event) => {
      const previous = build;
      [build, isConnected, newestStamp] = [JSON.parse(event.data).build, true, 0];
      await apply(EVERYTHING);
      dispatchEvent(new CustomEvent("larder:connect", { detail: { build, isNewBuild: (previous ?? build) !== build } }));
    });
    source.addEventListener("invalidate", (event) => apply(JSON.parse(event.data)));
    source.addEventListener("beat", () => tellWorker());
    for (const name of ["hello", "invalidate", "beat"]) {
      source.addEventListener(name, () => connectUnlessHeardWithin(3 * HEARTBEAT_MS));
    }
    source.onerror = () => {
      isConnected = false;
      tellWorker(EVERYTHING);
      // A browser gives up for good on an answer such as 502.
      if (source?.readyState === EventSource.CLOSED) connectUnlessHeardWithin(1000 + Math.random() * 2000);
    };
  }

  /**
   * @param {string} url
   * @param {(response: Response) => unknown} listener
   * @returns {() => void} Ends the subscription.
   */
  function subscribe(url, listener) {
    /** @type {Subscription} */
    const subscription = { url, listener, marks: null, round: 0, isOutdated: false };
    subscriptions.add(subscription);
    load(subscription);
    return () => {
      subscriptions.delete(subscription);
      subscription.round++;
      clearTimeout(subscription.timer);
    };
  }

  navigator.serviceWorker?.addEventListener("controllerchange", () => tellWorker(EVERYTHING));
  // Without a worker, as on plain http, subscriptions work all the same.
  navigator.serviceWorker?.register(new URL("worker.js", base), { scope: "/" }).catch(() => {});
  connect();
  Object.assign(globalThis, { larder: { subscribe } });
})();
