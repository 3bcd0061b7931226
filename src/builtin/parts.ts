import { openBuilds } from "../builds/open.js";
import { openForges } from "../forges/open.js";
import { openRepository } from "../repository/open.js";
import { onFirstUse } from "../site/on-first-use.js";
import type { Site } from "../site/site.js";
import type { BuiltinParts } from "./builtin.js";

export function createBuiltinParts(site: Site): BuiltinParts {
  // The build queue is opened on first use, because on a full disk crash recovery must first make room for it.
  const builds = onFirstUse(() => openBuilds(site));
  return { site, repository: openRepository(site), builds, forges: onFirstUse(() => openForges(site)) };
}
