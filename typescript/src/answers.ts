// What the client takes and returns, and how that is written in JSON.
import type { components } from "./wire.js";

export type Wire = components["schemas"];
type Present<T, Keys extends keyof T> = Omit<T, Keys> & Required<Pick<T, Keys>>;

/** One thing that happened, such as `{ user: "ada", item: "tent-2", type: "buy", revenue: 223 }`. */
export type Event = Wire["Event"];
export type Recorded = Required<Wire["RecordResponse"]>;
/** An item of an answer. A user's token gets no score. */
export type Item = Present<Wire["ScoredItem"], "item" | "title" | "fields">;
/** A list of recommendations, or one row of a page. */
export type Answer = Present<Omit<Wire["RecommendResponse"], "items">, "id" | "title"> & { items: Item[] };

export interface Page {
  rows: Answer[];
  /** An empty answer for each placement that had fewer items than its `min_count`. */
  leftOut: Answer[];
}

/** A web page may give only `history`, `about`, `context`, `excludeProducts` and a `placement`. */
export type Question = Wire["Filters"] &
  Wire["RecommendOptions"] & {
    /** With a user's token, leave this out. */
    user?: string;
    /** What someone who is not stored has looked at, oldest first. */
    history?: readonly (string | Wire["HistoryEntry"])[];
    count?: number;
  };

// As a record, this fails to compile when proto/ gains a filter.
const FILTERS: Record<keyof Wire["Filters"], true> = {
  exclude: true,
  excludeProducts: true,
  allow: true,
  tags: true,
  allTags: true,
  excludeTags: true,
  ranges: true,
  boost: true,
  maxPerTag: true,
};

export function requestOf({ user, history, count, ...rest }: Question): Wire["RecommendRequest"] {
  const given = Object.entries(rest);
  return {
    user,
    count,
    history: history && {
      entries: history.map((each) => (typeof each === "string" ? { item: each } : each)),
    },
    filters: Object.fromEntries(given.filter(([name]) => name in FILTERS)),
    options: Object.fromEntries(given.filter(([name]) => !(name in FILTERS))),
  };
}

/** JSON leaves out whatever is empty, and a caller should not have to check for that. */
export function answerOf({ items = [], ...answer }: Wire["RecommendResponse"]): Answer {
  return {
    id: "",
    title: "",
    ...answer,
    items: items.map((each) => ({ item: "", title: "", fields: {}, ...each })),
  };
}

/**
 * The events which say that a page or an answer was shown. An answer with no user has none.
 *
 * A row that was left out has one if it is in an experiment, or else its variant would lose that visitor.
 */
export function shown(what: Page | Answer): Event[] {
  const answers = "rows" in what ? [...what.rows, ...what.leftOut.filter((row) => row.experiment)] : [what];
  return answers
    .filter((answer) => answer.user)
    .map(({ user, id, items, placement, experiment, variant }) => ({
      op: "shown",
      user,
      answer: id,
      items: items.map((each) => each.item),
      placement,
      experiment,
      variant,
    }));
}
