/** A plain-text message, as it waits in the spool. */
export interface Message {
  /** Each entry is one address. */
  readonly to: readonly string[];
  readonly subject: string;
  readonly text: string;
}
