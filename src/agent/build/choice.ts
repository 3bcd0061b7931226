import { mkdir, writeFile } from "node:fs/promises";
import path from "node:path";
import { ifValid } from "../../build2/error.js";
import { nameKey } from "../../build2/name.js";
import { type Alternatives, isToolchainName, type PackageManifest } from "../../build2/package/model.js";
import { packageValues } from "../../build2/package/serialize.js";
import { parseVersion, type Version, versionKey } from "../../build2/version.js";
import { isWithin } from "../../fsops/is-within.js";
import { serializeManifest } from "../../manifest/serialize.js";
import { UserError } from "../../platform/errors/user-error.js";
import { chownToSandboxUser } from "../../sandbox/user.js";
import { MAX_PACKAGES } from "../packages/closure.js";
import { type FetchedPackage, labelOf, reachableFrom, specificationOf } from "../packages/source.js";
import type { Operations } from "./operations.js";
import type { BuildRequest } from "./request.js";
import type { ListedPackage } from "./workspace.js";

// Builds have no network, and fetching every version of every dependency would be slow. So if the newest versions
// conflict, a step gets the manifests of all the others, chooses among them, and the agent fetches what it chose.

const SOLVER_VALUES = ["name", "version", "summary", "license", "depends", "constrains"];

const isOnToolchain = ({ buildtime, alternatives }: Alternatives): boolean =>
  buildtime && alternatives.some(({ dependencies }) => dependencies.some(({ name }) => isToolchainName(name)));

/** The file, within the work directory, in which a step lists the versions that it chose. */
export const choiceOf = ({ name }: FetchedPackage): string => `chosen-${name}`;

async function publish({ workspace, builder }: BuildRequest, listed: readonly ListedPackage[]): Promise<void> {
  await workspace.offer(listed);
  await chownToSandboxUser(workspace.sources, builder.sandbox);
}

/** Writes what bpkg needs in order to choose a version: part of the manifest, and the buildfiles for its conditions. */
async function writeOutline(directory: string, manifest: PackageManifest): Promise<void> {
  const { naming = "build", bootstrap = `project = ${manifest.name}\n`, root, others } = manifest.buildfiles;
  // One version that needs a newer toolchain would keep bpkg from reading the whole repository.
  const depends = manifest.depends.filter((value) => !isOnToolchain(value));
  const values = packageValues({ ...manifest, depends }).filter(([name]) => SOLVER_VALUES.includes(name));
  const buildfiles = [{ name: "bootstrap", text: bootstrap }, { name: "root", text: root ?? "" }, ...others];
  for (const { name, text } of buildfiles) {
    const file = path.join(directory, naming, `${name}.${naming}`);
    if (!isWithin(file, directory))
      throw new UserError(`${labelOf({ manifest })} names a buildfile outside it: ${name}`);
    await mkdir(path.dirname(file), { recursive: true });
    await writeFile(file, `${text}\n`);
  }
  await writeFile(path.join(directory, `${naming}file`), "");
  await writeFile(path.join(directory, "manifest"), serializeManifest(values));
}

/** Adds the versions that were not fetched to the builds' repository, as manifests without sources. */
export async function offerOtherVersions(
  request: BuildRequest,
  root: FetchedPackage,
  operations: Operations,
): Promise<void> {
  for (const problem of root.listingProblems) operations.note(`note: some versions are not offered: ${problem}`);
  const outlines: ListedPackage[] = [];
  for (const { manifest } of root.otherVersions) {
    const outline = { name: manifest.name, version: manifest.version.text };
    const place = { tree: "listed", subdirectory: labelOf({ manifest }) };
    await writeOutline(path.join(request.workspace.sources, place.tree, place.subdirectory), manifest);
    outlines.push({ ...outline, ...place });
  }
  await publish(request, [...reachableFrom(root), ...outlines]);
}

const keyOf = (name: string, version: Version): string => `${nameKey(name)}/${versionKey(version)}`;

/** Fetches the versions that the step chose, and takes the rest out of the repository again. */
export async function fetchChosen(request: BuildRequest, root: FetchedPackage, operations: Operations): Promise<void> {
  const report = (await request.workspace.readReport(choiceOf(root))) ?? "";
  const words = [...report.matchAll(/(?<!\S)([^\s/]+)\/([^\s#]+)/g)];
  if (words.length > MAX_PACKAGES) throw new UserError(`the build chose over ${MAX_PACKAGES} packages`);
  const chosen = new Set(words.map(([, name = "", version = ""]) => ifValid(() => keyOf(name, parseVersion(version)))));
  for (const { manifest, fetch } of root.otherVersions) {
    if (!chosen.has(keyOf(manifest.name, manifest.version))) continue;
    const source = await fetch();
    root.dependencies.push(source);
    operations.note(`fetched ${specificationOf(source)} from ${source.uri}`);
  }
  await publish(request, reachableFrom(root));
}
