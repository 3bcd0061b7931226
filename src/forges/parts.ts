import type { Builds } from "../builds/builds.js";
import type { Inbox } from "../intake/inbox.js";
import type { Forges } from "./forges.js";

/** What the work on events and runs needs of a server. */
export interface ForgeParts {
  readonly forges: Forges;
  readonly builds: Builds;
  readonly ciInbox: Inbox;
  /** It is `undefined` on a site that takes no submissions. */
  readonly submitInbox: Inbox | undefined;
}
