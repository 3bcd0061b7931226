interface RefusalDetails {
  /** The reference of the refused request, if it has been given one. */
  readonly reference?: string;
  /** How many seconds the client should wait before it tries again. */
  readonly retryAfter?: number;
}

/** An error that refuses a request with an HTTP status. The client sees its message; other errors are only logged. */
export class Refusal extends Error {
  override readonly name = "Refusal";

  constructor(
    readonly status: number,
    message: string,
    readonly details: RefusalDetails = {},
  ) {
    super(message);
  }
}
