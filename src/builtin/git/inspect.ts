import { isWithin } from "../../fsops/is-within.js";
import { checkAgainst, type NamedVersion } from "../../repository/rules.js";
import { similarArchives } from "./archives.js";
import type { Checkout } from "./checkout.js";
import { type Owners, type PackageNames, readOwners } from "./owners.js";
import { readSettings, type SubmitConfig } from "./settings.js";

type SubmittedPackage = PackageNames & NamedVersion;

/** What a git repository holds that matters for one submitted package. */
interface CheckoutContents {
  readonly sections: SubmitConfig["sections"];
  /** The archives of lower revisions of the submitted version. */
  readonly superseded: readonly string[];
  /** This is unset if the repository does not record who owns names. */
  readonly owners: Owners | undefined;
}

/** Reads what a checkout holds for a package. Throws a 422 `Refusal` if it has a duplicate or a conflicting archive. */
export async function inspectCheckout(
  checkout: Checkout,
  candidate: SubmittedPackage,
  signal: AbortSignal,
): Promise<CheckoutContents> {
  const root = checkout.directory;
  const { sections, owners } = await readSettings(root, signal);
  const files = await checkout.files();
  const directories = [...sections.values()];
  const inSections = files.filter((file) => directories.some((directory) => isWithin(file, directory)));
  const lower = checkAgainst(candidate, await similarArchives(root, inSections, candidate, signal));
  return {
    sections,
    superseded: lower.map(({ file }) => file),
    owners: owners === undefined ? undefined : await readOwners(root, files, owners, candidate),
  };
}

/** Locks, updates and inspects the reference repository's working tree, which all handlers share. */
export async function inspectSharedCheckout(
  checkout: Checkout,
  candidate: SubmittedPackage,
  signal: AbortSignal,
): Promise<CheckoutContents> {
  await using lock = await checkout.lock();
  await checkout.pull();
  const contents = await inspectCheckout(checkout, candidate, signal);
  lock.throwIfLost();
  return contents;
}
