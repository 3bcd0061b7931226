import path from "node:path";
import { pathToFileURL } from "node:url";
import type { BuildWorkspace } from "../build/workspace.js";
import { fetchClosure } from "../packages/closure.js";
import { copyFiles, pinVersion } from "../packages/files.js";
import type { Repositories } from "../packages/repositories.js";
import type { Candidate, FetchedPackage } from "../packages/source.js";
import { namedPackages } from "../recipe/arguments.js";
import type { Recipe } from "../recipe/recipe.js";
import type { PackageSetup } from "./configurations.js";
import type { Plan } from "./plan.js";
import type { LocalPackage } from "./project.js";

interface PlanFetch {
  readonly plan: Plan;
  readonly recipe: Recipe;
  readonly setups: ReadonlyMap<LocalPackage, PackageSetup>;
  readonly repositories: Repositories;
  readonly workspace: BuildWorkspace;
}

/** Copies the projects, so that editing them does not disturb the builds. */
async function copyProjects({ plan, workspace, repositories }: PlanFetch) {
  const candidates = new Map<LocalPackage, Candidate>();
  for (const [index, { root, files, commit, archive, packages }] of plan.projects.entries()) {
    if (packages.length === 0) continue;
    const tree = `project-${index + 1}`;
    const directory = path.join(workspace.sources, tree);
    const treeSha256 = await copyFiles(root, files, directory);
    const digest = { ...(commit && { gitCommit: commit }), ...(archive && { sha256: archive.sha256 }), treeSha256 };
    for (const each of packages) {
      const { manifest, subdirectory, links } = each;
      candidates.set(each, {
        manifest,
        lookUp: (name) => repositories.versionsThrough(links, name),
        async place() {
          await pinVersion(directory, subdirectory, manifest.version.text);
          return { tree, subdirectory, uri: pathToFileURL(archive?.file ?? root).href, digest };
        },
      });
    }
  }
  return candidates;
}

/** Fetches the sources of every package before any is built. A failure is reported when that package is built. */
export async function fetchPlan(request: PlanFetch): Promise<Map<LocalPackage, Promise<FetchedPackage>>> {
  const { recipe, setups } = request;
  const candidates = await copyProjects(request);
  const fetched = new Map<LocalPackage, Promise<FetchedPackage>>();
  for (const [each, root] of candidates) {
    const setup = setups.get(each);
    if (!setup) continue;
    const source = fetchClosure({
      root,
      tests: each.manifest.tests,
      named: namedPackages(setup.configuration, recipe),
      preferred: [...candidates.values()],
      decide: recipe.dependencies === "installed",
    });
    fetched.set(each, source);
    await source.catch(() => undefined);
  }
  return fetched;
}
