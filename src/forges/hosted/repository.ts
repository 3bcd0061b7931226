import { type ForgeRepository, GiveUp } from "../forge.js";
import { type Api, isMissing } from "./api.js";
import { cloneUrl, type Settings } from "./settings.js";

/** A stored run may be from before the operator named another forge, whose token and ids are not that run's. */
export function requireOwn({ root, name }: Settings, { url }: ForgeRepository): void {
  if (!url.startsWith(root)) throw new GiveUp(`${url} is not under ci-${name}-url`);
}

export function loginFor(settings: Settings, repository: ForgeRepository): { user: string; password: string } {
  requireOwn(settings, repository);
  // Both forges take a token as the password of any user name.
  return { user: "oauth2", password: settings.token };
}

/** A forge answers 404 also for a repository that the token may not see. */
export function explainMissing({ url }: ForgeRepository, error: unknown): never {
  throw isMissing(error) ? new GiveUp(`${url} does not exist, or the token's user has no access to it`) : error;
}

/** Decides whether a repository is private, given what the forge says about the repository of its id. */
export async function isPrivate(
  api: Api,
  { id, url }: ForgeRepository,
  found: { readonly path: string; readonly isPublic: boolean },
  signal: AbortSignal,
): Promise<boolean> {
  // Otherwise a payload could have a private repository built under the id of a public one.
  if (cloneUrl(api.settings, found.path) !== url) throw new GiveUp(`repository ${id} is ${found.path}, not ${url}`);
  return !(found.isPublic && (await api.isOpenToAll(url, signal)));
}
