import { posix } from "node:path";
import { quote } from "../../build2/error.js";
import { ArchiveError, type Entry } from "../../platform/archive/entry.js";

/** These are Linux's own limits. A client could not unpack an archive that exceeds them. */
const MAX_PATH_BYTES = 4095;
const MAX_NAME_BYTES = 255;
const MAX_LINK_HOPS = 40;

interface Node {
  readonly type: Entry["type"];
  readonly parent?: Node;
  readonly children?: Map<string, Node>;
  readonly target?: string | undefined;
}

/** An entry that is not under the package's directory. */
export class MisplacedEntry extends ArchiveError {
  constructor(
    readonly entry: string,
    directory: string,
  ) {
    super("unsafe", `entry ${quote(entry)} is outside the package's directory ${quote(`${directory}/`)}`);
  }
}

/** Models the tree that unpacking an archive would create, and refuses entries that could reach outside it. */
export class ArchiveTree {
  private readonly root: Node = { type: "directory", children: new Map() };
  private readonly symlinks = new Map<string, Node>();
  private entryCount = 0;
  /** Unlike `entryCount`, this also counts the parent directories that have no entry of their own. */
  private nodeCount = 0;

  /** `directory` is the archive's top directory, which every entry must be under. */
  constructor(
    private readonly directory: string,
    private readonly maxEntries: number,
  ) {}

  /** Checks an entry, adds it to the tree, and returns its path within the package. */
  add(entry: Entry): string {
    const { name, type, target, size } = entry;
    this.checkCount(++this.entryCount);
    const parts = this.partsOf(name, name);
    if (!Number.isSafeInteger(size)) throw unsafe(name, "has an invalid size");
    if (type === "special") throw unsafe(name, "is not a file, directory or link");
    // Tar programs disagree on whether content follows a link's header, so a link with a size could hide entries.
    if (type !== "file" && size !== 0) throw unsafe(name, "is a link with content");
    if (type === "hardlink" && this.find(this.partsOf(target ?? "", name))?.type !== "file")
      throw unsafe(name, `is a hard link to ${quote(target ?? "")}, which is no earlier file of the archive`);

    let parent = this.root;
    for (const part of parts.slice(0, -1)) parent = this.child(parent, part, "directory", entry);
    const last = parts.at(-1);
    if (last === undefined && type !== "directory") throw unsafe(name, "is not a directory");
    const node = last === undefined ? this.root : this.child(parent, last, type, entry);
    if (type === "symlink") this.symlinks.set(name, node);
    return parts.join("/");
  }

  /** Checks that no symbolic link leaves the package. Call it after the last `add`, as links can lead through links. */
  checkLinks(): void {
    const resolved = new Map<Node, LinkDestination>();
    for (const [name, link] of this.symlinks) {
      if (!resolve(link, resolved, 0))
        throw unsafe(name, `is a link to ${quote(link.target ?? "")}, which leads outside the package or in a circle`);
    }
  }

  typeOf(path: string): Entry["type"] | undefined {
    return this.find(path.split("/"))?.type;
  }

  /** Returns the names of the files and links in a directory. */
  list(directory: string): string[] {
    const children = [...(this.find(directory.split("/"))?.children ?? [])];
    return children.filter(([, node]) => node.type !== "directory").map(([name]) => name);
  }

  private find(parts: readonly string[]): Node | undefined {
    return parts.reduce<Node | undefined>((node, part) => node?.children?.get(part), this.root);
  }

  private partsOf(path: string, entryName: string): string[] {
    const [top, ...parts] = path.replace(/\/$/, "").split("/");
    // Backslashes are treated as separators here, because they are separators on Windows.
    if (top !== this.directory || path.split(/[/\\]/).includes("..")) {
      if (path === entryName) throw new MisplacedEntry(entryName, this.directory);
      throw unsafe(entryName, `links to a file outside the package's directory ${quote(`${this.directory}/`)}`);
    }
    if (parts.some((part) => part === "" || part === "."))
      throw unsafe(entryName, `should be written ${quote(posix.normalize(path))}`);
    if (Buffer.byteLength(path) > MAX_PATH_BYTES || parts.some((part) => Buffer.byteLength(part) > MAX_NAME_BYTES))
      throw unsafe(entryName, "has too long a name");
    return parts;
  }

  private child(parent: Node, name: string, type: Entry["type"], entry: Entry): Node {
    const existing = parent.children?.get(name);
    if (existing?.type === "directory" && type === "directory") return existing;
    if (existing && type === "directory")
      throw unsafe(entry.name, `needs ${quote(name)} to be a directory, but that is a file or link`);
    if (existing) throw unsafe(entry.name, "is in the archive twice");
    const node = type === "directory" ? { type, parent, children: new Map() } : { type, parent, target: entry.target };
    parent.children?.set(name, node);
    this.checkCount(++this.nodeCount);
    return node;
  }

  private checkCount(count: number): void {
    if (count > this.maxEntries) throw new ArchiveError("too-large", `more than ${this.maxEntries} entries`);
  }
}

/** Where a path leads: the last `node` that exists in the tree, and how many missing components lie `beyond` it. */
interface LinkDestination {
  readonly node: Node;
  readonly beyond: number;
}

/** Follows a symbolic link. Returns `undefined` if it leaves the package or loops. */
function resolve(link: Node, resolved: Map<Node, LinkDestination>, hops: number): LinkDestination | undefined {
  const { target = "", parent } = link;
  if (resolved.has(link)) return resolved.get(link);
  if (!parent || hops > MAX_LINK_HOPS || /^([/\\]|[A-Za-z]:|$)/.test(target) || target.length > MAX_PATH_BYTES)
    return undefined;

  let place: LinkDestination | undefined = { node: parent, beyond: 0 };
  for (const part of target.split(/[/\\]/)) {
    if (!place) return undefined;
    if (part === "" || part === ".") continue;
    const { node, beyond }: LinkDestination = place;
    const child: Node | undefined = beyond === 0 ? node.children?.get(part) : undefined;
    if (part === "..") place = beyond > 0 ? { node, beyond: beyond - 1 } : node.parent && { node: node.parent, beyond };
    else if (child?.type === "symlink") place = resolve(child, resolved, hops + 1);
    else place = child ? { node: child, beyond } : { node, beyond: beyond + 1 };
  }
  if (place) resolved.set(link, place);
  return place;
}

function unsafe(name: string, problem: string): ArchiveError {
  return new ArchiveError("unsafe", `entry ${quote(name)} ${problem}`);
}
