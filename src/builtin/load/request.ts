import { readFile } from "node:fs/promises";
import path from "node:path";
import { inFile } from "../../build2/file-error.js";
import { parseLocation, type RepositoryLocation } from "../../build2/location.js";
import { nameKey } from "../../build2/name.js";
import { applyOverrides } from "../../build2/overrides.js";
import type { PackageManifest } from "../../build2/package/model.js";
import { type PackageReference, parsePackageReference, refersTo } from "../../build2/package-reference.js";
import type { NewTenant } from "../../builds/builds.js";
import type { TenantSettings } from "../../builds/planning/planner.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { OVERRIDES_FILE, REQUEST_FILE } from "../../intake/result.js";
import { type Manifest, ManifestError, type PositionedManifest, valueOf, valuesOf } from "../../manifest/manifest.js";
import { parseManifest, parsePositionedManifest } from "../../manifest/parse.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { forEachYielding } from "../../platform/process/yielding.js";
import { labelOf } from "../../repository/release.js";
import { isSimulation } from "../../repository/submission.js";
import type { SourcePackage, SourceRepository } from "../../sources/source.js";
import { shortened } from "./plan.js";

/** A request may queue this many package configurations for each package that `ci-max-packages` allows. */
const CONFIGS_PER_PACKAGE = 10;

/** It may also queue this much text of build values for each. A short list of overrides is copied to every package. */
const BUILD_VALUES_PER_PACKAGE = 4096;
const MIN_BUILD_VALUES = 4 * 1024 * 1024;

interface LoadRequest {
  readonly location: RepositoryLocation;
  /** The packages to build. An empty list means all packages in the repository. */
  readonly packages: readonly PackageReference[];
  readonly overrides: PositionedManifest | undefined;
  readonly interactive: string | undefined;
  readonly isSimulated: boolean;
  readonly service: TenantSettings["service"];
  /** Whether the service has announced this request, which then fills in the task that it made. */
  readonly isAnnounced: boolean;
}

/** Reads the `service-*` values by upstream's rules. The id defaults to the request's reference. */
function serviceOf(request: Manifest, reference: string): Pick<LoadRequest, "service" | "isAnnounced"> {
  const [id, type, data, action] = ["id", "type", "data", "action"].map(
    (name) => valueOf(request, `service-${name}`) || undefined,
  );
  if (action && action !== "start" && action !== "load") throw new Error(`unrecognized service action '${action}'`);
  if (id && !type) throw new Error("service-id requires service-type");
  return { service: type ? { type, id: id ?? reference, data } : undefined, isAnnounced: action === "load" };
}

/** Reads a CI request's files. The server has validated them, so a parse error here is internal and not a refusal. */
export async function readLoadRequest(directory: string): Promise<LoadRequest> {
  const [requestFile, overridesFile] = [path.join(directory, REQUEST_FILE), path.join(directory, OVERRIDES_FILE)];
  const [requestText, overridesText] = await Promise.all([
    readFile(requestFile),
    unlessMissing(readFile(overridesFile)),
  ]);
  const request = inFile(requestFile, () => parseManifest(requestText));
  const repository = valueOf(request, "repository");
  if (!repository) throw new Error("repository manifest value expected");
  const isSimulated = isSimulation(request);
  return {
    location: parseLocation(repository),
    packages: valuesOf(request, "package").map(parsePackageReference),
    overrides: overridesText && inFile(overridesFile, () => parsePositionedManifest(overridesText)),
    interactive: valueOf(request, "interactive") || undefined,
    isSimulated,
    ...serviceOf(request, path.basename(directory)),
  };
}

/** What loading needs to know of a repository. */
export interface LoadedRepository extends Pick<SourceRepository, "fingerprint"> {
  readonly packages: readonly Pick<SourcePackage, "manifest" | "commit" | "pinnedFragment">[];
}

/** Returns the requested packages with the overrides applied, and the other packages that they name as tests. */
export async function selectPackages(
  repository: LoadedRepository,
  { location, packages: references, overrides }: LoadRequest,
  limit: number,
): Promise<{ packages: NewTenant["packages"]; others: PackageManifest[] }> {
  const all = repository.packages.map(({ manifest }) => manifest);
  const selected = new Set(references.length > 0 ? [] : all);
  await forEachYielding(references, (reference) => {
    for (const manifest of matching(reference, all, location)) selected.add(manifest);
  });
  if (selected.size === 0) throw new Refusal(422, `no packages in repository${adviceOnFragment(location)}`);
  if (selected.size > limit)
    throw new Refusal(422, `${selected.size} packages are more than the ${limit} that one request may queue`);

  const sources = new Map(repository.packages.map((each) => [each.manifest, each]));
  const packages: NewTenant["packages"][number][] = [];
  let length = 0;
  await forEachYielding(selected, (manifest) => {
    const { commit, pinnedFragment } = sources.get(manifest) ?? {};
    const built = overrides ? overridden(manifest, overrides) : manifest;
    // Each configuration inherits the common values.
    length += JSON.stringify(built.common).length * built.configs.length + JSON.stringify(built.configs).length;
    if (length > Math.max(MIN_BUILD_VALUES, limit * BUILD_VALUES_PER_PACKAGE)) {
      throw new Refusal(422, `the build values of ${selected.size} packages are too long together; select fewer`);
    }
    packages.push({
      ...built,
      pin: commit && pinnedFragment ? { commit, fragment: pinnedFragment(built) } : undefined,
    });
  });
  const configs = packages.reduce((total, { configs }) => total + configs.length, 0);
  if (configs > limit * CONFIGS_PER_PACKAGE)
    throw new Refusal(
      422,
      `${configs} package configurations are more than the ${limit * CONFIGS_PER_PACKAGE} that one request may queue`,
    );
  const tests = new Set(packages.flatMap(({ tests }) => tests.map(({ name }) => nameKey(name))));
  return { packages, others: all.filter((manifest) => !selected.has(manifest) && tests.has(nameKey(manifest.name))) };
}

function matching(
  reference: PackageReference,
  manifests: readonly PackageManifest[],
  location: RepositoryLocation,
): PackageManifest[] {
  const found = manifests.filter((manifest) => refersTo(reference, manifest));
  if (found.length > 0) return found;
  const sameName = manifests.filter((manifest) => refersTo({ ...reference, version: undefined }, manifest));
  const present = shortened((sameName.length > 0 ? sameName : manifests).map(labelOf), 10).join(", ") || "none";
  throw new Refusal(
    422,
    `unknown package ${reference.text}\n  info: the repository has ${present}${adviceOnFragment(location)}`,
  );
}

function overridden(manifest: PackageManifest, overrides: PositionedManifest): PackageManifest {
  try {
    return applyOverrides(manifest, overrides);
  } catch (error) {
    if (!(error instanceof ManifestError)) throw error;
    throw new Refusal(422, `unable to apply overrides to ${labelOf(manifest)}: ${error.description}`);
  }
}

function adviceOnFragment({ type, fragment }: RepositoryLocation): string {
  if (type !== "git" || fragment !== undefined) return "";
  return "\n  info: without a fragment, only tags such as v1.0.0 are read; for a branch, add its name, as in #main";
}
