/** The base of every error that a call raises. `code` is the gRPC status, such as "not_found". */
export class LensqError extends Error {
  override name = "LensqError";

  constructor(
    message: string,
    readonly code: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The request is wrong. The message names what to change. */
export class InvalidInputError extends LensqError {
  override name = "InvalidInputError";
}

/** The request is past one of the stated limits. */
export class LimitError extends InvalidInputError {
  override name = "LimitError";
}

/** The named placement or item does not exist. */
export class NotFoundError extends LensqError {
  override name = "NotFoundError";
}

/** The request is sound, but needs a fitted model that is not there yet. */
export class NotReadyError extends LensqError {
  override name = "NotReadyError";
}

/** The token is missing, wrong or expired, or is not enough for the call. */
export class AccessError extends LensqError {
  override name = "AccessError";
}

/** The sampler is down, busy or slow. The same call may succeed later. */
export class UnavailableError extends LensqError {
  override name = "UnavailableError";
}
