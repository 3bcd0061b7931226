import { checkAgainst, type NamedVersion } from "../../repository/rules.js";
import { similarArchives } from "./archives.js";
import type { Checkout } from "./checkout.js";
import { type Owners, type PackageNames, readOwners } from "./owners.js";
import { isInside, readSettings, type SubmitConfig } from "./settings.js";

export type Candidate = PackageNames & NamedVersion;

/** What one repository holds that concerns a package. */
interface CheckoutContents {
  readonly sections: SubmitConfig["sections"];
  /** The archives of its lower revisions. */
  readonly superseded: readonly string[];
  /** Unset where names have no owners. */
  readonly owners: Owners | undefined;
}

/** Throws a 422 `Refusal` if any section has the package already, or one that is in its way. */
export async function inspectCheckout(
  checkout: Checkout,
  candidate: Candidate,
  signal: AbortSignal,
): Promise<CheckoutContents> {
  const root = checkout.directory;
  const { sections, owners } = await readSettings(root, signal);
  const files = await checkout.files();
  const directories = [...sections.values()];
  const inSections = files.filter((file) => directories.some((directory) => isInside(directory, file)));
  const lower = checkAgainst(candidate, await similarArchives(root, inSections, candidate));
  return {
    sections,
    superseded: lower.map(({ file }) => file),
    owners: owners === undefined ? undefined : await readOwners(root, files, owners, candidate),
  };
}

/** The same for the working tree that all handlers share, once it is up to date. */
export async function inspectSharedCheckout(
  checkout: Checkout,
  candidate: Candidate,
  signal: AbortSignal,
): Promise<CheckoutContents> {
  await using lock = await checkout.lock();
  await checkout.pull();
  const contents = await inspectCheckout(checkout, candidate, signal);
  lock.lost.throwIfAborted();
  return contents;
}
