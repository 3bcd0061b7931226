import type { Builds } from "../builds/builds.js";
import type { Config } from "../config/config.js";
import type { Forges } from "../forges/forges.js";
import type { Log } from "../platform/log/log.js";
import { Catalog } from "../repository/catalog/catalog.js";
import { followLoadtab, type LoadtabState } from "../repository/loadtab/loadtab.js";
import type { OtherRepository } from "../repository/other.js";
import type { Repository } from "../repository/repository.js";
import { followReviews } from "../repository/reviews/reviews.js";
import type { ReviewScan } from "../repository/reviews/scan.js";
import type { Access } from "../site/auth/access.js";
import { type Fragment, parseFragment } from "./fragment.js";
import { cachedOutlines } from "./packages/manifest.js";
import { cachedRenderer } from "./packages/texts.js";

/** The parts of the server that the pages read from. */
interface PageSources {
  readonly config: Config;
  readonly access: Access;
  /** This is `undefined` on a site without a repository. */
  readonly repository: Repository | undefined;
  readonly log?: Log;
  readonly mirrors?: readonly OtherRepository[];
  /** Resolves to `undefined` on a site that builds nothing. */
  builds(): Promise<Builds | undefined>;
  /** Resolves to `undefined` on a site that has no forge. */
  forges(): Promise<Forges | undefined>;
}

/** Everything that pages need: their sources, and the caches that all requests share. */
export interface PageParts extends PageSources {
  /** This is `undefined` on a site that has no repository, no loadtab and no mirror. */
  readonly catalog: Catalog | undefined;
  readonly loadtab: (() => Promise<LoadtabState>) | undefined;
  readonly reviews: (() => Promise<ReviewScan>) | undefined;
  readonly logo: Fragment | undefined;
  readonly renderText: ReturnType<typeof cachedRenderer>;
  readonly outlineOf: ReturnType<typeof cachedOutlines>;
}

export function createPageParts(sources: PageSources): PageParts {
  const { config, repository, log, mirrors = [] } = sources;
  const loadtab =
    config.loadtab === undefined ? undefined : followLoadtab(config.loadtab, repository?.layout.served, log);
  const others = async () => [...((await loadtab?.())?.repositories ?? []), ...mirrors];
  return {
    ...sources,
    catalog: repository || loadtab || mirrors.length > 0 ? new Catalog(repository, others) : undefined,
    loadtab,
    reviews: config["reviews-dir"] === undefined ? undefined : followReviews(config["reviews-dir"], log),
    logo: config.logo === undefined ? undefined : parseFragment(config.logo),
    renderText: cachedRenderer(),
    outlineOf: cachedOutlines(),
  };
}
