import type { Config } from "../config/config.js";
import type { PageParts } from "../pages/parts.js";
import type { Access } from "../site/auth/access.js";

/** What every protocol request needs, beside the inbox or the build queue that it works on. */
export interface RequestParts {
  readonly config: Config;
  readonly access: Access;
  /** Renders the forms, and the results for browsers. */
  readonly pages: PageParts;
}
