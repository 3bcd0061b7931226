import { FileError } from "../build2/file-error.js";
import type { RepositoryLocation } from "../build2/location.js";
import { nameKey } from "../build2/name.js";
import { parseRefFilters } from "../build2/ref-filter.js";
import { versionKey } from "../build2/version.js";
import { checkOut } from "./checkout.js";
import { commitFiles } from "./commit-files.js";
import { CommitTree } from "./commit-tree.js";
import type { FetchContext } from "./fetch-context.js";
import { type SelectedCommit, selectCommits } from "./git/references.js";
import { Pins } from "./pin.js";
import { type ProjectContents, ProjectReader } from "./project.js";
import { MAX_ENTRIES, SourceError, type SourcePackage, type SourceRepository } from "./source.js";

const MAX_COMMITS = 1000;
/** The URL's `#fragment` is limited, because each filter in it is compared with every reference. */
const MAX_FRAGMENT_LENGTH = 1000;

/** Reads the packages of every commit that the URL selects. If several have the same version, the newest wins. */
export async function readGitRepository(
  context: FetchContext,
  location: RepositoryLocation,
  ignoreUnknown: boolean,
): Promise<SourceRepository> {
  if ((location.fragment?.length ?? 0) > MAX_FRAGMENT_LENGTH)
    throw new SourceError(`the fragment is longer than ${MAX_FRAGMENT_LENGTH} characters`);
  const clone = await context.clone(location);
  const selected = selectCommits(parseRefFilters(location.fragment), clone.references);
  if (selected.length > MAX_COMMITS) throw new SourceError(`the location selects more than ${MAX_COMMITS} commits`);
  await context.fetch(clone, selected);

  const reader = new ProjectReader(location, ignoreUnknown);
  const projects: (ProjectContents & { selected: SelectedCommit; time: number })[] = [];
  for (const each of selected) {
    const tree = await inCommit(each, CommitTree.open(context, location, each.commit));
    const project = await inCommit(each, reader.read(commitFiles(tree)));
    projects.push({ ...project, selected: each, time: tree.commit.time.getTime() });
  }
  projects.sort((a, b) => a.time - b.time);

  const packages = new Map<string, SourcePackage>();
  const pins = new Pins(location.fragment, projects);
  for (const project of projects) {
    const { links } = project;
    const { commit } = project.selected;
    for (const { manifest, subdirectory } of project.packages) {
      const pinnedFragment = (withOverrides = manifest): string => pins.fragmentOf(withOverrides, project);
      // The tree is listed again, so that memory does not grow with the number of commits.
      const fetchInto = async (directory: string): Promise<void> => {
        const limits = { maxBytes: context.limits.maxBytes, maxEntries: MAX_ENTRIES, signal: context.access.signal };
        await checkOut(await CommitTree.open(context, location, commit), directory, limits);
      };
      const key = `${nameKey(manifest.name)}/${versionKey(manifest.version)}`;
      packages.set(key, { manifest, links, commit, pinnedFragment, subdirectory, fetchInto });
    }
  }
  const { references } = clone;
  return { location, references, packages: [...packages.values()], links: projects.at(-1)?.links ?? [] };
}

function inCommit<T>({ label }: SelectedCommit, reading: Promise<T>): Promise<T> {
  return reading.catch((error: unknown) => {
    throw error instanceof FileError ? new SourceError(`${error.message} (in ${label})`) : error;
  });
}
