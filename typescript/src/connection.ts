// Makes one call over HTTP, with its token, its deadline and its retries.
import {
  AccessError,
  InvalidInputError,
  LensqError,
  LimitError,
  NotFoundError,
  NotReadyError,
  UnavailableError,
} from "./errors.js";

export interface CallOptions {
  /** The call's deadline in milliseconds, retries included. It is 5,000 by default. */
  timeout?: number;
  /** Cancels the call, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

export interface ClientOptions extends Pick<CallOptions, "timeout"> {
  /** The sampler's `--http` address, or in a browser its `--public` one. */
  url: string;
  /** In a browser, give only a user's token. */
  token?: string;
  /** Fetches a new token for the same user, when the sampler refuses the old one. */
  renewToken?: () => Promise<string>;
  /** How many more attempts to make while the sampler is unavailable. It is 2 by default. */
  retries?: number;
}

const FIRST_PAUSE_MS = 100;
const ERRORS: Record<string, typeof LensqError> = {
  invalid_argument: InvalidInputError,
  not_found: NotFoundError,
  failed_precondition: NotReadyError,
  unauthenticated: AccessError,
  permission_denied: AccessError,
  resource_exhausted: LimitError,
  unavailable: UnavailableError,
  deadline_exceeded: UnavailableError,
};

export class Connection {
  readonly #options: ClientOptions;
  #token: string | undefined;

  constructor(options: ClientOptions) {
    this.#options = options;
    this.#token = options.token;
  }

  get hasToken(): boolean {
    return this.#token !== undefined;
  }

  /** Every attempt sends the same bytes, so a write must carry a request id. */
  async call<T>(method: string, request: object, options: CallOptions & { keepalive?: boolean }): Promise<T> {
    const { url, retries = 2, renewToken } = this.#options;
    const timeout = options.timeout ?? this.#options.timeout ?? 5000;
    const deadline = Date.now() + timeout;
    const late = AbortSignal.timeout(timeout);
    const signal = options.signal ? AbortSignal.any([late, options.signal]) : late;
    const address = `${url.replace(/\/+$/, "")}/lensq.v1.SamplerService/${method}`;
    const init = { method: "POST", body: JSON.stringify(request), keepalive: options.keepalive, signal };

    for (let failures = 0, renewed = false; ; ) {
      let error: LensqError;
      let pause = FIRST_PAUSE_MS * 2 ** failures * (0.5 + Math.random());
      try {
        const response = await fetch(address, { ...init, headers: this.#headers() });
        if (response.ok) return (await response.json()) as T;
        error = await errorOf(response);
        pause = Math.max(pause, 1000 * Number(response.headers.get("Retry-After")) || 0);
        if (error.code === "unauthenticated" && renewToken && !renewed) {
          renewed = true;
          if (this.#adopt(await within(signal, renewToken()))) continue;
        }
      } catch (cause) {
        options.signal?.throwIfAborted();
        error = late.aborted
          ? new UnavailableError(`${url} did not answer within ${timeout} ms`, "deadline_exceeded")
          : new UnavailableError(`${url} cannot be reached`, "unavailable", { cause });
      }
      if (!(error instanceof UnavailableError) || failures++ >= retries || Date.now() + pause >= deadline) {
        throw error;
      }
      await new Promise((resolve) => setTimeout(resolve, pause));
    }
  }

  #headers(): Record<string, string> {
    return {
      "Content-Type": "application/json",
      ...(this.#token && { Authorization: `Bearer ${this.#token}` }),
    };
  }

  /** Someone else may have logged in from another tab, and must not be given this user's waiting events. */
  #adopt(token: string): boolean {
    if (this.#token !== undefined && userOf(token) !== userOf(this.#token)) return false;
    this.#token = token;
    return true;
  }
}

async function errorOf(response: Response): Promise<LensqError> {
  const { status, headers } = response;
  // A proxy in between may answer with anything.
  const body: { code?: unknown; message?: unknown } = (await response.json().catch(() => null)) ?? {};
  const busy =
    headers.has("Retry-After") || [502, 503, 504].includes(status) || (status === 429 && !body.code);
  const code = String(body.code ?? (busy ? "unavailable" : "unknown"));
  const limit = headers.get("Trailer-Lensq-Error") === "limit";
  const Kind = busy ? UnavailableError : limit ? LimitError : (ERRORS[code] ?? LensqError);
  return new Kind(String(body.message ?? `the server answered with the status ${status}`), code);
}

function userOf(token: string): unknown {
  try {
    return JSON.parse(atob((token.split(".")[1] ?? "").replaceAll("-", "+").replaceAll("_", "/"))).sub;
  } catch {
    return undefined;
  }
}

function within<T>(signal: AbortSignal, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => reject(signal.reason));
    work.then(resolve, reject);
  });
}
