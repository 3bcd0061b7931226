interface RefusalDetails {
  /** The request's reference, once it has one. */
  readonly reference?: string;
  /** Seconds after which asking again makes sense. */
  readonly retryAfter?: number;
}

/** A request that we turn down. The client may see its message; any other error is only logged. */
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
