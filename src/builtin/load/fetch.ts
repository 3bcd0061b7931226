import type { RepositoryLocation } from "../../build2/location.js";
import type { Config } from "../../config/config.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { UserError } from "../../platform/errors/user-error.js";
import { LocationRefused } from "../../platform/net/location.js";
import { type ExtraAccess, openCiFetcher } from "../../sources/ci-fetcher.js";
import type { SourceRepository } from "../../sources/source.js";

/** Fetches a CI request's repository. Clones go into the request's directory, so a crash leaves none elsewhere. */
export async function readRepository(
  location: RepositoryLocation,
  directory: string,
  config: Config,
  signal: AbortSignal,
  access?: ExtraAccess,
): Promise<SourceRepository> {
  await using fetcher = openCiFetcher(config, directory, signal, access);
  try {
    return await fetcher.open(location);
  } catch (error) {
    if (error instanceof LocationRefused)
      throw new Refusal(
        403,
        `repository location refused: ${error.message}\n  info: the server's ci-repository-allow option lists where it may fetch from`,
      );
    throw error instanceof UserError
      ? new Refusal(422, `unable to fetch repository information: ${error.message}`)
      : error;
  }
}
