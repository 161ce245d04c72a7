// Generated from proto/ by `make reference`. Do not edit.

export type paths = Record<string, never>;
export type webhooks = Record<string, never>;
export interface components {
    schemas: {
        /** @description A page for one visitor: give either user or history. With options.about, neither is needed. */
        PageRequest: {
            /** @description A user's id. */
            user?: string | number;
            /** @description The ratings of someone who is not stored. */
            history?: components["schemas"]["History"];
            /** @description The names of saved placements, in the order in which their rows are filled. */
            placements?: (string | number)[];
            /**
             * Format: int32
             * @description How many items in each row. If absent, each placement's count, or else 10.
             */
            count?: number;
            /** @description They go over those of every placement. */
            filters?: components["schemas"]["Filters"];
            /** @description They go over those of every placement. Leave out the option placement. */
            options?: components["schemas"]["RecommendOptions"];
            /** @description As in RecommendRequest. */
            given?: (string | number)[];
        };
        /** @description An anonymous visitor's ratings: give values or entries. Both may be empty. */
        History: {
            /** @description The value for each item id, in no order. */
            values?: {
                [key: string]: number;
            };
            /** @description From the oldest to the newest, unless they have times. */
            entries?: components["schemas"]["HistoryEntry"][];
        };
        /** @description One rating of a visitor. */
        HistoryEntry: {
            /** @description The item's id. */
            item?: string | number;
            /**
             * Format: double
             * @description If absent, the visitor simply likes the item.
             */
            value?: number;
            /**
             * Format: date-time
             * @description Give it for every entry, or for none.
             */
            timestamp?: string;
        };
        /** @description An item is eligible if it passes every filter. Hidden items never are. */
        Filters: {
            /** @description Never these items, though others of their groups may come. */
            exclude?: (string | number)[];
            /** @description Only these items, which reranks candidates from elsewhere. If absent, any item. */
            allow?: (string | number)[] | components["schemas"]["AllowList"];
            /** @description Only items with at least one of these tags. If empty, any item. */
            tags?: (string | number)[];
            /** @description No item with any of these tags. */
            excludeTags?: (string | number)[];
            /** @description Only items with every one of these tags. */
            allTags?: (string | number)[];
            /** @description A factor for the items with each tag: above 1 boosts them, and below 1 buries them. */
            boost?: {
                [key: string]: number;
            };
            /** @description For each prefix, such as "brand:", the most items that may share one tag with that prefix. */
            maxPerTag?: {
                [key: string]: number;
            };
            /** @description Only items whose numbers, such as "price", are in these ranges. An item without the number fails. */
            ranges?: {
                [key: string]: components["schemas"]["Range"];
            };
            /** @description Never these items, nor any other of their groups. To get a second page, list the first. */
            excludeProducts?: (string | number)[];
        };
        /** @description Candidate items. This is a message so that an empty list allows nothing, rather than everything. */
        AllowList: {
            /** @description The items' ids. */
            items?: (string | number)[];
        };
        /** @description The values that an item's number may have. Both ends are included. */
        Range: {
            /**
             * Format: double
             * @description The least value. If absent, there is no lower limit.
             */
            min?: number;
            /**
             * Format: double
             * @description The greatest value. If absent, there is no upper limit.
             */
            max?: number;
        };
        /** @description How to choose among the eligible items. */
        RecommendOptions: {
            /** @description Top items or draws. */
            mode?: components["schemas"]["Mode"];
            /**
             * Format: int32
             * @description With MODE_TOP: how many of the last slots to fill with draws.
             */
            draws?: number;
            /**
             * Format: uint64
             * @description The same seed and data give the same draws. If absent, each call differs.
             */
            seed?: string | number;
            /** @description Give each draw's exact probability, at the cost of a scan of the catalogue. */
            probabilities?: boolean;
            /**
             * Format: int32
             * @description How many reasons to give for each item.
             */
            explain?: number;
            /** @description Make the items that the user has seen eligible too. */
            includeSeen?: boolean;
            /** @description What the scores predict. */
            goal?: components["schemas"]["Goal"];
            /**
             * Format: double
             * @description The chance, from 0 to 1, that a draw is made among the new items.
             */
            newShare?: number;
            /**
             * Format: double
             * @description From 0 to 1. An item's score is multiplied by it for each recent showing that the user ignored.
             */
            fatigue?: number;
            /** @description The items that the page is about: a product, or a basket. They and their groups are never in the answer. */
            about?: (string | number)[];
            /** @description Tags of the moment, such as "country:DE", which rules can test. */
            context?: (string | number)[];
            /** @description The names of the numbers and texts to return with each item. "tags" gives its tags. */
            fields?: (string | number)[];
            /** @description Items whose places to give, or the reasons why they are not shown. */
            why?: (string | number)[];
            /** @description A search's hits. The answer ranks all that no rule or filter forbids, even if seen, unknown or of one group. */
            reorder?: (string | number)[] | components["schemas"]["AllowList"];
            /** @description Answer as this variant of the placement's experiment. The answer then names no experiment. */
            variant?: string | number;
            /** @description Whether the reranker may reorder the best items. True if absent. */
            rerank?: boolean;
            /** @description The name of a saved set of filters and options. Those of the request go over it. */
            placement?: string | number;
        };
        /**
         * @description Top items or draws.
         *
         *     - `top` or `MODE_TOP`: The highest scores, exactly.
         *     - `draw` or `MODE_DRAW`: Draws without replacement, in proportion to the square of the score.
         *     - `algorithm3` or `MODE_ALGORITHM3`: Draws by Tang's Algorithm 3. The description must come from the method modfkv.
         * @enum {string}
         */
        Mode: "top" | "draw" | "algorithm3" | "MODE_UNSPECIFIED" | "MODE_TOP" | "MODE_DRAW" | "MODE_ALGORITHM3";
        /**
         * @description What the scores predict.
         *
         *     - `next` or `GOAL_NEXT`: What the user takes next. Their newest ratings and the trend count most.
         *     - `taste` or `GOAL_TASTE`: What the user likes overall, whatever the time.
         *     - `together` or `GOAL_TOGETHER`: What shares a basket with the items of about, or else with the history or the user's latest basket.
         *     - `trending` or `GOAL_TRENDING`: What is popular now. It is the same list for everyone, less what each has seen.
         *     - `similar` or `GOAL_SIMILAR`: Alternatives to the items of about.
         *     - `again` or `GOAL_AGAIN`: Only items that the user has had before, the likeliest first.
         * @enum {string}
         */
        Goal: "next" | "taste" | "together" | "trending" | "similar" | "again" | "GOAL_UNSPECIFIED" | "GOAL_NEXT" | "GOAL_TASTE" | "GOAL_TOGETHER" | "GOAL_TRENDING" | "GOAL_SIMILAR" | "GOAL_AGAIN";
        /** @description The rows of a page. */
        PageResponse: {
            /** @description In order. Send an OP_SHOWN event for each, even for an empty one. */
            rows?: components["schemas"]["RecommendResponse"][];
            /**
             * @description An empty answer for each placement that had fewer items than its min_count. Show nothing for it, but
             *     send an OP_SHOWN event if it names an experiment.
             */
            leftOut?: components["schemas"]["RecommendResponse"][];
        };
        /** @description One user's recommendations. */
        RecommendResponse: {
            /** @description Top items from the best down, then any draws in the order drawn. Pinned items stand in their places. */
            items?: components["schemas"]["ScoredItem"][];
            /** @description How they were chosen: "top", "draw", "mixed", "algorithm3", "similar" or "popular". Releases may add to these. */
            strategy?: string;
            /**
             * Format: int64
             * @description The version of the description used. Absent before the first refit.
             */
            description?: string | number;
            /** @description The user asked about. Absent for a history. */
            user?: string;
            /**
             * @description Names this answer. When you show it, send the id back as the `answer` of an OP_SHOWN event. With a
             *     placement, every answer has its own id. Without one, repeating a request can give the same id, and two
             *     showings with one id count as one.
             */
            id?: string;
            /** @description The placement that was asked for, if any. Copy it and the next two fields into the OP_SHOWN event. */
            placement?: string;
            /** @description The experiment that is running on the placement, if any. A history takes no part in it. */
            experiment?: string;
            /** @description The user's variant in that experiment. */
            variant?: string;
            /** @description The placement's title. Empty if it has none. */
            title?: string;
            /** @description If the placement has rows_by: the tag that all of this row's items have. */
            tag?: string;
            /** @description For each id in options.why. */
            why?: {
                [key: string]: components["schemas"]["Why"];
            };
        };
        /** @description An item in an answer. */
        ScoredItem: {
            /** @description The item's id. */
            item?: string;
            /**
             * Format: double
             * @description Higher is better. Scores compare only within one answer.
             */
            score?: number;
            /** @description Empty if the catalogue has none. */
            title?: string;
            /** @description Whether the item was drawn at random, rather than ranked. */
            drawn?: boolean;
            /**
             * Format: double
             * @description If asked for: the chance that this draw gave this item, given the items before it.
             */
            probability?: number;
            /** @description If asked for: the largest shares of the score. */
            reasons?: components["schemas"]["Reason"][];
            /**
             * Format: double
             * @description With reasons: the part of the score that they leave unexplained.
             */
            remainder?: number;
            /** @description Whether a rule put the item in this place. */
            pinned?: boolean;
            /** @description Those of options.fields that the item has: a number, a text, or for "tags" a list of texts. */
            fields?: {
                [key: string]: number | string | string[];
            };
        };
        /** @description A share of a score: what one term makes of one of the user's own items. */
        Reason: {
            /** @description The item's id. Empty for a term that is the same for everyone. */
            item?: string;
            /**
             * Format: double
             * @description The contributions and the remainder sum to the score.
             */
            contribution?: number;
            /** @description Empty if the catalogue has none. */
            title?: string;
            /** @description The term's name, such as "taste", "next" or "trend". Releases may add to these. */
            term?: string;
        };
        /** @description Where an item stands, or what keeps it out. */
        Why: {
            /**
             * Format: int32
             * @description From 1. It may be past the end of the answer. Absent if something keeps the item out.
             */
            place?: number;
            /** @description The same in words, with the name of the rule or the filter. */
            reason?: string;
            /** @description The name of the rule that leaves the item out or pins it, if any. */
            rule?: string;
        };
        /** @description Whom to recommend to: give either user or history. With options.about, neither is needed. */
        RecommendRequest: {
            /** @description A user's id. One who likes nothing that the description knows gets popular items. */
            user?: string | number;
            /**
             * Format: int32
             * @description How many items. If absent, the placement's count, or else 10. The answer is shorter only when fewer are eligible.
             */
            count?: number;
            /** @description The ratings of someone who is not stored. */
            history?: components["schemas"]["History"];
            /** @description Which items are eligible. */
            filters?: components["schemas"]["Filters"];
            /** @description How to choose among them. */
            options?: components["schemas"]["RecommendOptions"];
            /**
             * @description With a placement: the names of the filters and options that override it although they are zero, false or
             *     empty, such as "include_seen". Protobuf cannot tell these from absent ones. A JSON request needs no list.
             */
            given?: (string | number)[];
        };
        /** @description Events to apply in one transaction. */
        RecordRequest: {
            /** @description In order of arrival. */
            events?: components["schemas"]["Event"][];
            /**
             * @description A unique name for this call, which makes it safe to retry: a name that was applied before is skipped.
             *     Using it again for other events is an error. If empty, every call applies.
             */
            requestId?: string | number;
        };
        /**
         * @description One change to the ratings or the catalogue: the value of a Kafka record, or an element of a Record call.
         *     Ids are exact strings: not empty, without NUL, and at most 512 bytes long.
         */
        Event: {
            /** @description What the event does. */
            op?: components["schemas"]["Op"];
            /** @description The user's id. Every op but OP_ITEM and OP_DELETE_ITEM needs it. */
            user?: string | number;
            /** @description The item's id. Every op but OP_DELETE_USER, OP_MERGE_USER and OP_SHOWN needs it. */
            item?: string | number;
            /**
             * Format: double
             * @description For OP_SET and OP_ADD; 1 if absent. Zero means seen with no weight, and is not a delete.
             */
            value?: number;
            /** @description When it happened, kept to the microsecond. If absent, the time of the Kafka record or of the call. */
            timestamp?: string | number;
            /** @description For OP_ITEM: the item's title. If absent, the stored one stays. */
            title?: string | number;
            /** @description For OP_ITEM: all of the item's tags. If absent, the stored ones stay; if empty, they are removed. */
            tags?: (string | number)[] | components["schemas"]["Tags"];
            /** @description For OP_ITEM: whether to keep the item out of every recommendation. If absent, it stays as it is. */
            hidden?: boolean;
            /**
             * @description For OP_SET and OP_ADD: what happened, such as "view". Once the database has a type map, the event adds the
             *     type's weight times its value, and is skipped if the map does not list it. With no map it has no effect.
             */
            type?: string | number;
            /** @description For OP_SET and OP_ADD: the event does not stop the item from being recommended to the user. */
            unseen?: boolean;
            /** @description For OP_MERGE_USER: the user who takes over. */
            into?: string | number;
            /** @description For OP_ITEM: numbers such as "price" and "stock", for the filter `ranges`. Those not named here stay. */
            numbers?: {
                [key: string]: number | null;
            };
            /** @description For OP_ITEM: the names of numbers to remove. */
            removedNumbers?: (string | number)[];
            /** @description For OP_ITEM: the product of which this item is one size or colour. If empty, the item leaves its group. */
            group?: string | number;
            /** @description For OP_ITEM: the time from which the item is hidden. 9999-12-31T23:59:59Z means never. */
            expires?: string | number;
            /** @description For OP_ITEM: an embedding of the item's text or picture. If empty, the stored one is removed. */
            vector?: number[] | components["schemas"]["Vector"];
            /** @description For OP_SHOWN: the id of the answer. A showing counts once for each id. */
            answer?: string | number;
            /** @description For OP_SHOWN: the items that the user was shown. */
            items?: (string | number)[];
            /** @description For OP_SHOWN: the answer's placement, if it had one. */
            placement?: string | number;
            /** @description For OP_SHOWN: the answer's experiment, if it had one. */
            experiment?: string | number;
            /** @description For OP_SHOWN: the answer's variant, if it had one. */
            variant?: string | number;
            /** @description For OP_SET and OP_ADD: tags of the moment, such as "country:DE". */
            context?: (string | number)[];
            /**
             * Format: double
             * @description For OP_SET and OP_ADD: what the line brought in, or for a refund a negative amount. It never changes a rating.
             */
            revenue?: number;
            /** @description Beside `revenue`: its code in ISO 4217, such as "EUR". */
            currency?: string | number;
            /** @description Beside `revenue`: an id such as the order's. A line counts once for its id, user, item, type and sign. */
            eventId?: string | number;
            /** @description For OP_ITEM: texts such as "url" and "image". Those not named here stay. */
            texts?: {
                [key: string]: (string | number) | null;
            };
            /** @description For OP_ITEM: the names of texts to remove. */
            removedTexts?: (string | number)[];
            /** @description For OP_ITEM: whether the shop has the item now. One that it lacks is in no answer. If absent, it stays as it is. */
            available?: boolean;
            /**
             * @description The names of those fields, from `context` on, that a client left out for having the wrong form. They are
             *     counted, as is one that arrives with the wrong form, and the event still applies.
             */
            ignored?: (string | number)[];
        };
        /**
         * @description What an event does.
         *
         *     - `set` or `OP_SET`: Replace the user's rating of the item, unless a newer event has changed it.
         *     - `add` or `OP_ADD`: Add the value to the rating, as for plays and clicks.
         *     - `delete` or `OP_DELETE`: Remove the rating, unless a newer event has changed it.
         *     - `delete_user` or `OP_DELETE_USER`: Remove every rating of the user that is not newer than this event.
         *     - `item` or `OP_ITEM`: Change the item's entry in the catalogue. The newest event wins, field by field.
         *     - `merge_user` or `OP_MERGE_USER`: Move the user's ratings, and all of the user's events still to come, to the user named by `into`.
         *     - `shown` or `OP_SHOWN`: Report that an answer was shown to the user. This is no rating.
         *     - `delete_item` or `OP_DELETE_ITEM`: Remove the item from the catalogue, from every answer and from the next description.
         * @enum {string}
         */
        Op: "set" | "add" | "delete" | "delete_user" | "item" | "merge_user" | "shown" | "delete_item" | "OP_UNSPECIFIED" | "OP_SET" | "OP_ADD" | "OP_DELETE" | "OP_DELETE_USER" | "OP_ITEM" | "OP_MERGE_USER" | "OP_SHOWN" | "OP_DELETE_ITEM";
        /** @description An item's tags. This is a message so that "no tags" differs from "leave the tags alone". */
        Tags: {
            /** @description The tags, each following the rules of an id. */
            values?: (string | number)[];
        };
        /** @description An embedding. This is a message so that "no vector" differs from "leave the vector alone". */
        Vector: {
            /** @description Finite numbers. Every item's vector has the same length. */
            values?: number[];
        };
        /** @description Says that the events are committed. */
        RecordResponse: {
            /**
             * Format: int32
             * @description How many events the call held.
             */
            events?: number;
            /** @description Whether the request id had been applied before, so that this call changed nothing. */
            duplicate?: boolean;
            /**
             * Format: int32
             * @description How many of the events changed no rating, since their type has no weight.
             */
            skipped?: number;
        };
    };
    responses: never;
    parameters: never;
    requestBodies: never;
    headers: never;
    pathItems: never;
}
export type $defs = Record<string, never>;
export type operations = Record<string, never>;
