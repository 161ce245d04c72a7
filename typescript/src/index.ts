export type { Answer, Event, Item, Page, Question, Recorded } from "./answers.js";
export { shown } from "./answers.js";
export { Client, type RecordOptions } from "./client.js";
export type { CallOptions, ClientOptions } from "./connection.js";
export * from "./errors.js";
export { Tracker, type TrackerOptions } from "./tracker.js";
