import { createHash } from "node:crypto";
import picomatch from "picomatch";
import type { JobStore } from "../queue/job-store.js";
import type { ImageSettings } from "./settings.js";

const NAME = /^[a-z0-9][a-z0-9._-]*(\/[a-z0-9][a-z0-9._-]*)*$/;

export const buildRepository = (id: string): string => `builds/${id}`;

/** The tenant comes first, so no scope that a client names can be another tenant's. */
export function cacheRepository(tenant: string, scope: string, lockfiles: Readonly<Record<string, string>>): string {
  const digest = createHash("sha256").update(JSON.stringify(Object.entries(lockfiles).sort()));
  return `cache/${tenant}/${scope}/${digest.digest("hex").slice(0, 16)}`;
}

/** Says whose the repositories of the registry are. */
export class Repositories {
  private readonly matchesBase: (name: string) => boolean;

  constructor(
    private readonly store: JobStore,
    { base_repositories }: ImageSettings,
  ) {
    this.matchesBase = picomatch(base_repositories);
  }

  /** Whether it holds images that every tenant may build on. */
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
