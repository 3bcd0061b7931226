import { createHash } from "node:crypto";
import picomatch from "picomatch";
import type { JobStore } from "../../queue/job-store.js";
import type { ImageSettings } from "./settings.js";

const NAME = /^[a-z0-9][a-z0-9._-]*(\/[a-z0-9][a-z0-9._-]*)*$/;

export const buildRepository = (id: string): string => `builds/${id}`;

/** Names a build's layer cache. The name begins with the tenant, so no client can reach another tenant's cache. */
export function cacheRepository(tenant: string, scope: string, lockfiles: Readonly<Record<string, string>>): string {
  const digest = createHash("sha256").update(JSON.stringify(Object.entries(lockfiles).sort()));
  return `cache/${tenant}/${scope}/${digest.digest("hex").slice(0, 16)}`;
}

/** Decides which repositories of the image registry a tenant may use. */
export class RegistryRepositories {
  private readonly matchesBase: (name: string) => boolean;

  constructor(
    private readonly store: JobStore,
    { base_repositories }: ImageSettings,
  ) {
    this.matchesBase = picomatch(base_repositories);
  }

  /** Whether the repository holds base images that every tenant may build on. */
  isBase(name: string): boolean {
    return NAME.test(name) && !/^(builds|cache)(\/|$)/.test(name) && this.matchesBase(name);
  }

  async mayPull(tenant: string, name: string): Promise<boolean> {
    if (!NAME.test(name)) return false;
    const id = /^builds\/([^/]+)$/.exec(name)?.[1];
    if (id !== undefined) return (await this.store.find(tenant, id)) !== undefined;
    return name.startsWith(`cache/${tenant}/`) || this.isBase(name);
  }
}
