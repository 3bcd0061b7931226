import type { ForgeRepository } from "../forge.js";

/** What is stored about a repository beside its node ID, which is its `id`, and the App's ID, which is its `account`. */
export interface RepositoryData {
  readonly installationId: number;
  /** The repository's numeric ID. */
  readonly number: number;
  readonly owner: string;
  readonly name: string;
  readonly isPrivate: boolean;
}

export type Repository = ForgeRepository<RepositoryData>;
