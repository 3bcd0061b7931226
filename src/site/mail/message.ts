/** A plain-text message, as it waits in the spool. */
export interface Message {
  /** The recipients, with exactly one address in each entry. */
  readonly to: readonly string[];
  readonly subject: string;
  readonly text: string;
}
