// For the shop's server alone, since it needs the signing key.
import { createHmac } from "node:crypto";
import { InvalidInputError } from "./errors.js";

export interface TokenOptions {
  /** Whether the id is a cookie's or a device's, and not a member's. */
  guest?: boolean;
  /** How long the token lasts: an hour by default, and at most a day. */
  seconds?: number;
}

const SHORTEST_KEY = 32;
const DAY_SECONDS = 86_400;

/** A token with which a web page can act for one user. `key` is the sampler's `LENSQ_SIGNING_KEY`. */
export function userToken(
  key: string,
  user: string,
  { guest = false, seconds = 3600 }: TokenOptions = {},
): string {
  check(
    typeof key === "string" && key.length >= SHORTEST_KEY,
    `the key needs ${SHORTEST_KEY} characters or more`,
  );
  check(typeof user === "string" && user !== "", "the user must be a string that is not empty");
  check(seconds >= 1 && seconds <= DAY_SECONDS, `seconds must be from 1 to ${DAY_SECONDS}`);
  const claims = {
    sub: user,
    aud: "lensq",
    exp: Math.floor(Date.now() / 1000 + seconds),
    ...(guest && { guest }),
  };
  const signed = [{ alg: "HS256", typ: "JWT" }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
  return `${signed}.${createHmac("sha256", key).update(signed).digest("base64url")}`;
}

function check(holds: boolean, message: string): void {
  if (!holds) throw new InvalidInputError(message, "invalid_argument");
}
