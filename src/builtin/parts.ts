import { openBuilds } from "../builds/open.js";
import { openForges } from "../forges/open.js";
import { openMirrors } from "../repository/mirror/open.js";
import { openRepository } from "../repository/open.js";
import { onFirstUse } from "../site/on-first-use.js";
import type { Site } from "../site/site.js";
import type { BuiltinParts } from "./builtin.js";

export function createBuiltinParts(site: Site): BuiltinParts {
  // The build queue is opened on first use, because on a full disk crash recovery must first make room for it.
  const builds = onFirstUse(() => openBuilds(site));
  const repository = openRepository(site);
  const mirrors = onFirstUse(() => openMirrors(site, repository));
  return { site, repository, mirrors, builds, forges: onFirstUse(() => openForges(site)) };
}
