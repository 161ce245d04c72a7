import {
  type Answer,
  answerOf,
  type Event,
  type Page,
  type Question,
  type Recorded,
  requestOf,
  type Wire,
} from "./answers.js";
import { type CallOptions, type ClientOptions, Connection } from "./connection.js";

export interface RecordOptions extends CallOptions {
  /** Events that are sent again under the same id apply once. By default each call has a new one. */
  requestId?: string;
  /** Lets the request outlive its web page. */
  keepalive?: boolean;
}

/** Calls a lensq sampler. With a user's token, it stands for that one user. */
export class Client {
  readonly #connection: Connection;

  constructor(options: ClientOptions) {
    this.#connection = new Connection(options);
  }

  /** One row or more for each placement, in one call, with no product twice. */
  async page(
    placements: readonly string[],
    question: Omit<Question, "placement"> = {},
    options: CallOptions = {},
  ): Promise<Page> {
    const request = { ...this.#request(question), placements };
    const { rows = [], leftOut = [] } = await this.#connection.call<Wire["PageResponse"]>(
      "Page",
      request,
      options,
    );
    return { rows: rows.map(answerOf), leftOut: leftOut.map(answerOf) };
  }

  /** One list. */
  async recommend(question: Question = {}, options: CallOptions = {}): Promise<Answer> {
    return answerOf(await this.#connection.call("Recommend", this.#request(question), options));
  }

  /** Apply all of the events, or none if one is bad. */
  async record(events: readonly Event[], options: RecordOptions = {}): Promise<Recorded> {
    const request = { events, requestId: options.requestId || newRequestId() };
    const recorded = await this.#connection.call<Wire["RecordResponse"]>("Record", request, options);
    return { events: 0, duplicate: false, skipped: 0, ...recorded };
  }

  #request(question: Question): Wire["RecommendRequest"] {
    const isStranger = !this.#connection.hasToken && question.user === undefined;
    return requestOf(isStranger ? { ...question, history: question.history ?? [] } : question);
  }
}

export function newRequestId(): string {
  // A page that is not served over https has no randomUUID.
  return Array.from(crypto.getRandomValues(new Uint32Array(4)), (part) => part.toString(36)).join("-");
}
