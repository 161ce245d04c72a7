import { type Answer, type Event, shown } from "./answers.js";
import { type Client, newRequestId } from "./client.js";
import { LensqError, UnavailableError } from "./errors.js";

export interface TrackerOptions {
  /** How many milliseconds an event waits for others to go with. It is 1,000 by default. */
  delay?: number;
  /** Is told of the events that are given up. By default they are logged to the console. */
  onError?: (error: unknown, events: Event[]) => void;
}

/** Events that keep one request id through every attempt, so that they apply once. */
interface Batch {
  events: Event[];
  requestId: string;
  sending?: Promise<void>;
}

// The public port takes 100 events in a call, and browsers allow keepalive requests 64 KiB together.
const BATCH_EVENTS = 100;
const BATCH_BYTES = 16_000;
const WAITING_BATCHES = 50;
const RETRY_MS = 10_000;
const THRESHOLDS = [0, 0.1, 0.2, 0.3, 0.4, 0.5];

/** Sends a web page's events in batches, and the last ones as the page closes. It never throws. */
export class Tracker {
  readonly #client: Client;
  readonly #delay: number;
  readonly #onError: NonNullable<TrackerOptions["onError"]>;
  readonly #batches = new Set<Batch>();
  #waiting: Event[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(client: Client, { delay = 1000, onError = console.warn }: TrackerOptions = {}) {
    this.#client = client;
    this.#delay = delay;
    this.#onError = onError;
    // A phone may end a hidden page with no further event.
    globalThis.document?.addEventListener("visibilitychange", () => document.hidden && this.flush());
    globalThis.addEventListener?.("pagehide", () => this.flush());
  }

  /** Queue an event, such as `{ item: "tent-2", type: "view" }`. */
  track(event: Event): void {
    if (this.#waiting.length >= BATCH_EVENTS || bytes([...this.#waiting, event]) > BATCH_BYTES) this.flush();
    this.#waiting.push(event);
    // A page that is already hidden gets no notice before it closes.
    if (globalThis.document?.hidden) this.flush();
    else if (this.#waiting.length === 1) this.#flushIn(this.#delay);
  }

  /**
   * Report a row as shown, once, when half of its element has been on screen or the visitor reaches into it.
   * Give an empty row an empty element where it would have stood. Returns a function that stops watching.
   */
  watch(element: Element, row: Answer): () => void {
    const watching = new AbortController();
    const stop = () => {
      observer.disconnect();
      watching.abort();
    };
    const report = () => {
      stop();
      for (const event of shown(row)) this.track(event);
    };
    const observer = new IntersectionObserver((entries) => entries.some(isOnScreen) && report(), {
      threshold: THRESHOLDS,
    });
    observer.observe(element);
    for (const kind of ["pointerdown", "focusin"])
      element.addEventListener(kind, report, { signal: watching.signal });
    return stop;
  }

  /** Send what is waiting. Await this before a login, after which a guest's token is refused. */
  async flush(): Promise<void> {
    clearTimeout(this.#timer);
    if (this.#waiting.length) this.#batches.add({ events: this.#waiting, requestId: newRequestId() });
    this.#waiting = [];
    await Promise.all(Array.from(this.#batches, (batch) => (batch.sending ??= this.#send(batch))));
  }

  #flushIn(delay: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.flush(), delay);
  }

  async #send(batch: Batch): Promise<void> {
    while (batch.events.length) {
      try {
        await this.#client.record(batch.events, { requestId: batch.requestId, keepalive: true });
        break;
      } catch (error) {
        if (error instanceof UnavailableError && this.#batches.size <= WAITING_BATCHES) {
          batch.sending = undefined;
          return this.#flushIn(RETRY_MS);
        }
        // One bad event refuses the call, whose message then begins with that event's place.
        const place = Number(error instanceof LensqError ? /^events\[(\d+)\]/.exec(error.message)?.[1] : NaN);
        this.#onError(
          error,
          place < batch.events.length ? batch.events.splice(place, 1) : batch.events.splice(0),
        );
      }
    }
    this.#batches.delete(batch);
  }
}

function isOnScreen({
  isIntersecting,
  intersectionRatio,
  intersectionRect,
}: IntersectionObserverEntry): boolean {
  // Half of a very tall row never fits.
  return isIntersecting && (intersectionRatio >= 0.5 || intersectionRect.height >= innerHeight / 2);
}

function bytes(events: Event[]): number {
  return new TextEncoder().encode(JSON.stringify(events)).length;
}
