import type { RepositoryLocation } from "../../build2/location.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { AllowList } from "../../platform/net/allow-list.js";
import { describeUrl } from "../../platform/net/location.js";
import { fetchMirrorList, type MirroredRepository, type MirrorLookup, mirrorsUrl } from "../../sources/mirror-list.js";
import { withLoginFrom } from "./logins.js";
import type { FetchPolicy } from "./repositories.js";

interface MirrorSite {
  readonly url: URL;
  /** A controller may have no mirrors, or be upstream's server, so it need not answer with a list. */
  readonly isOptional: boolean;
  lookup?: Promise<MirrorLookup>;
}

/** The mirrors that one build uses. Each site is asked for its list once, when the first pkg repository is opened. */
export class SiteMirrors {
  /** The policy's allow-list, with the mirrors added. */
  readonly allowList: AllowList;
  private readonly sites: readonly MirrorSite[];

  constructor(
    { mirrors = [], controller, logins, allowList }: FetchPolicy,
    private readonly signal: AbortSignal,
  ) {
    const siteAt = (root: string, isOptional: boolean) => ({
      url: withLoginFrom(logins, mirrorsUrl(root)),
      isOptional,
    });
    this.sites = [...mirrors.map((root) => siteAt(root, false)), ...(controller ? [siteAt(controller, true)] : [])];
    this.allowList = allowList.with(this.sites.map(({ url }) => describeUrl(url)));
  }

  has(address: string): boolean {
    return this.sites.some(({ url }) => describeUrl(new URL(address)).startsWith(`${describeUrl(url)}/`));
  }

  async find(original: RepositoryLocation): Promise<MirroredRepository | undefined> {
    if (original.type !== "pkg" || original.isLocal) return undefined;
    for (const site of this.sites) {
      site.lookup ??= this.ask(site);
      const copy = (await site.lookup)(original);
      if (copy) return copy;
    }
    return undefined;
  }

  private async ask({ url, isOptional }: MirrorSite): Promise<MirrorLookup> {
    try {
      return await fetchMirrorList(url, this.allowList, this.signal);
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      if (isOptional) return () => undefined;
      throw new UserError(`unable to list the mirrors: ${error.message}`);
    }
  }
}
