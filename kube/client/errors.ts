/** The API server's account of a failure: a `Status` object. */
export interface FailureStatus {
  readonly code?: number;
  readonly reason?: string;
  readonly message?: string;
}

/** The API server answered, and said no. */
export class ApiError extends Error {
  override readonly name = "ApiError";
  /** The HTTP status. */
  readonly code: number;
  /** Such as `NotFound`, `AlreadyExists`, `Conflict` or `Invalid`. Empty if the answer gave none. */
  readonly reason: string;

  constructor({ code = 500, reason = "", message }: FailureStatus) {
    super(message || `the API server answered with status ${code}`);
    this.code = code;
    this.reason = reason;
  }
}

/** No complete answer came. A write may or may not have happened. */
export class ApiUnreachableError extends Error {
  override readonly name = "ApiUnreachableError";
}

export function isNotFound(error: unknown): boolean {
  return error instanceof ApiError && error.code === 404;
}

/** For a promise's `catch`. */
export function ignoreNotFound(error: unknown): undefined {
  if (!isNotFound(error)) throw error;
}

export function isAlreadyExists(error: unknown): boolean {
  return error instanceof ApiError && error.reason === "AlreadyExists";
}

/** The object has changed since it was read, or a precondition failed. */
export function isConflict(error: unknown): boolean {
  return error instanceof ApiError && error.reason === "Conflict";
}

/** The object breaks its schema or a rule. */
export function isInvalid(error: unknown): error is ApiError {
  return error instanceof ApiError && error.reason === "Invalid";
}
