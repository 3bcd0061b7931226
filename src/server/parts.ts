import { Registry } from "prom-client";
import type { BuiltinParts } from "../builtin/builtin.js";
import { createBuiltinParts } from "../builtin/parts.js";
import type { RequestParts } from "../handlers/parts.js";
import type { Inbox } from "../intake/inbox.js";
import { createPageParts } from "../pages/parts.js";
import { mirrorsForPages } from "../repository/mirror/open.js";
import type { Site } from "../site/site.js";

/** The parts that several features use. A server makes each once, and hands them to the features that it starts. */
export interface ServerParts extends BuiltinParts, RequestParts {
  /** What `/-/metrics` shows. Every name in it starts with `brep_`. */
  readonly metrics: Registry;
  /** The inboxes by their kind's name. The intake feature adds them, for features that make requests themselves. */
  readonly inboxes: Map<string, Inbox>;
}

export function createServerParts(site: Site): ServerParts {
  const { config, access } = site;
  const parts = createBuiltinParts(site);
  const { repository, builds, forges } = parts;
  const mirrors = mirrorsForPages(site, parts.mirrors);
  const pages = createPageParts({ config, access, repository, builds, forges, mirrors, log: site.log });
  return { ...parts, config, access, pages, metrics: new Registry(), inboxes: new Map() };
}
