import { lstatSync, readlinkSync, type Stats } from "node:fs";
import { readdir } from "node:fs/promises";
import path from "node:path";
import { UserError } from "../../platform/errors/user-error.js";
import { PathSelection, type Patterns } from "./patterns.js";
import { resolveWithin, type Tree } from "./resolve-within.js";
import { matchInSlices } from "./time-slices.js";

const NAMES_AT_ONCE = 500;

export interface SelectedFile {
  /** The path relative to the root of the tree. */
  readonly name: string;
  /** The full path from which the content is read. */
  readonly file: string;
  readonly status: Stats;
  readonly linkTarget?: string;
}

interface TreePath {
  readonly name: string;
  /** The real path in the tree. It differs from `name` if a symbolic link was followed to get here. */
  readonly actual: string;
}

class TreeWalker {
  readonly found: SelectedFile[] = [];
  private visited = 0;

  constructor(
    private readonly tree: Tree,
    private readonly selection: PathSelection,
    private readonly maxFiles: number,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async directory(place: TreePath, ancestors: readonly string[]): Promise<void> {
    if (ancestors.includes(place.actual)) throw new UserError(`${place.name} is a link to a directory that holds it`);
    const children = (await readdir(path.join(this.tree.root, place.actual))).sort();
    for (let start = 0; start < children.length; start += NAMES_AT_ONCE) {
      const places = children
        .slice(start, start + NAMES_AT_ONCE)
        .map((child) => ({ name: path.join(place.name, child), actual: path.join(place.actual, child) }));
      for (const child of (await matchInSlices(places, (each) => this.match(each), this.signal)).flat()) {
        await this.entry(child, child.included, [...ancestors, place.actual]);
      }
    }
  }

  private match(place: TreePath): (TreePath & { included: boolean })[] {
    if (this.selection.excludes(place.name)) return [];
    const included = this.selection.includes(place.name);
    return included || this.selection.mayIncludeBelow(place.name) ? [{ ...place, included }] : [];
  }

  private async entry(place: TreePath, included: boolean, ancestors: readonly string[]): Promise<void> {
    const { name } = place;
    const file = path.join(this.tree.root, place.actual);
    const status = lstatSync(file, { throwIfNoEntry: false });
    if (!status) {
      if (included && name.includes("\uFFFD")) throw new UserError(`the name ${name} is not UTF-8`);
      return;
    }
    if ((included || name !== place.actual) && ++this.visited > this.maxFiles) {
      throw new UserError(`more than ${this.maxFiles} files match`);
    }
    if (status.isSymbolicLink()) {
      if (included || this.selection.passesThrough(name))
        await this.link({ name, file, status }, place, included, ancestors);
      return;
    }
    if (included && (status.isFile() || status.isDirectory())) this.found.push({ name, file, status });
    if (status.isDirectory()) await this.directory(place, ancestors);
  }

  /** Selects a symbolic link. If no pattern matches its target, the target is selected under the link's name. */
  private async link(
    link: SelectedFile,
    place: TreePath,
    included: boolean,
    ancestors: readonly string[],
  ): Promise<void> {
    const target = resolveWithin(this.tree, place.actual);
    if (target === undefined)
      throw new UserError(`${link.name} is a link that leads out of the project, or in a circle`);
    const exists = lstatSync(path.join(this.tree.root, target), { throwIfNoEntry: false }) !== undefined;
    const matches = (name: string): boolean =>
      name === "" || this.selection.includes(name) || this.selection.excludes(name);
    const [isTargetMatched] = await matchInSlices([target], matches, this.signal);
    if (exists && !(included && isTargetMatched))
      return this.entry({ name: link.name, actual: target }, included, ancestors);
    if (!included) return;
    const written = readlinkSync(link.file);
    const staysValid = place.name === place.actual && !path.isAbsolute(written);
    const linkTarget = staysValid ? written : path.relative(path.dirname(`/${link.name}`), `/${target}`) || ".";
    this.found.push({ ...link, linkTarget });
  }
}

/** The files, directories and links that the patterns choose, parents first. Nothing outside the tree is read. */
export async function selectFiles(
  tree: Tree,
  patterns: Patterns,
  maxFiles: number,
  signal?: AbortSignal,
): Promise<SelectedFile[]> {
  const walk = new TreeWalker(tree, new PathSelection(patterns), maxFiles, signal);
  if (patterns.include.length > 0) await walk.directory({ name: "", actual: "" }, []);
  return walk.found;
}
