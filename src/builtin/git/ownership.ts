import path from "node:path";
import { serializeManifest } from "../../manifest/serialize.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Identity } from "./checkout.js";
import { checkedControl, projectPrefix, withoutLogin } from "./control-url.js";
import { type Owners, PACKAGE_OWNER_FILE, type PackageNames, PROJECT_OWNER_FILE } from "./owners.js";

type Kind = "project" | "package";

interface OwnershipClaim extends PackageNames {
  readonly control: string | undefined;
  readonly author: Identity | undefined;
}

const withoutExtension = (url: string): string => url.replace(/\.git$/, "");

const MATCHES: Record<Kind, (submitted: string, owner: string) => boolean> = {
  project: (submitted, owner) => submitted.startsWith(owner),
  package: (submitted, owner) => withoutExtension(submitted) === withoutExtension(owner),
};

const notOwner = (kind: Kind, ...details: string[]): Refusal =>
  new Refusal(401, [`${kind} owner authentication failed`, ...details].join("\n  info: "));

/** Returns whether `control` owns the project or package, or `false` if it has no owner. Throws if another does. */
function owns(kind: Kind, owners: Owners, control: string): boolean {
  const urls = owners[kind]?.map(withoutLogin);
  if (urls === undefined) return false;
  if (urls.some((url) => MATCHES[kind](control, url))) return true;
  const near = urls.findLast((url) => MATCHES[kind](control.toLowerCase(), url.toLowerCase()));
  if (near === undefined) throw notOwner(kind);
  throw notOwner(
    kind,
    "control repository URL differs only in character case",
    `submitted URL:       ${control}`,
    `${kind} owner's URL: ${near}`,
    "consider using --control to specify exact URL",
  );
}

const ownerManifest = (name: string, author: Identity, control: string): string =>
  serializeManifest([
    ["name", name],
    ["author-name", author.name],
    ["author-email", author.email],
    ["control", control],
  ]);

/**
 * Checks that the submitter's control repository URL owns the project and the package, or that they have no owner.
 * `target` holds the owners in the git repository that submissions are pushed to. `reference` holds those in a second
 * repository that is only read, and takes precedence. Returns the owner manifests to add to the target, by path. It
 * does not check that the submitter can write to the control repository.
 */
export function authenticate(claim: OwnershipClaim, target?: Owners, reference?: Owners): Map<string, string> {
  const added = new Map<string, string>();
  if (!target && !reference) return added;
  const control = checkedControl(claim.control);

  let ownsProject = false;
  if (reference) {
    ownsProject = owns("project", reference, control);
    if (ownsProject && owns("package", reference, control)) return added;
    if (reference.isPackageTaken) throw notOwner("package");
  }
  // A target repository without an owners directory cannot record a new owner.
  if (!target) throw notOwner(ownsProject ? "package" : "project");
  ownsProject ||= owns("project", target, control);
  if (ownsProject && owns("package", target, control)) return added;

  const { project, name, author } = claim;
  if (!author) throw new Refusal(400, "author-name manifest value expected");
  if (target.isPackageTaken) throw notOwner("package");
  if (!ownsProject) {
    added.set(path.join(target.directory, PROJECT_OWNER_FILE), ownerManifest(project, author, projectPrefix(control)));
  }
  return added.set(path.join(target.directory, name, PACKAGE_OWNER_FILE), ownerManifest(name, author, control));
}
