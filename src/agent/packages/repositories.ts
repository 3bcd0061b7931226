import { mkdir } from "node:fs/promises";
import path from "node:path";
import { parseLocation, type RepositoryLocation, withFragment, withoutCredentials } from "../../build2/location.js";
import { nameKey } from "../../build2/name.js";
import { compareVersions } from "../../build2/version.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { AllowList } from "../../platform/net/allow-list.js";
import { LocationRefused } from "../../platform/net/location.js";
import type { SourceCache } from "../../sources/cache.js";
import { checkTrust } from "../../sources/pkg-repository.js";
import { RepositoryFetcher } from "../../sources/repository-fetcher.js";
import type { SourceLink, SourcePackage, SourceRepository } from "../../sources/source.js";
import type { BuildWorkspace } from "../build/workspace.js";
import { type BuildLimits, mebibytes } from "../config.js";
import { copyFiles, listFiles, pinVersion } from "./files.js";
import { withLoginFrom } from "./logins.js";
import { SiteMirrors } from "./mirrors.js";
import type { Candidate, Placement } from "./source.js";

const MAX_REPOSITORIES = 100;

export interface FetchPolicy {
  readonly allowList: AllowList;
  /** URLs with a user and password, which are used for repositories of the same origin. */
  readonly logins: readonly string[];
  readonly limits: BuildLimits;
  readonly cache?: SourceCache | undefined;
  /** The root URLs of sites whose mirrors are read in place of the originals. Their logins must be in `logins`. */
  readonly mirrors?: readonly string[];
  /** The root URL of the server that gave the task. Its mirrors are used too, if it has any. */
  readonly controller?: string;
}

type Tree = Omit<Placement, "subdirectory">;

/** Adds to an allow-list refusal the advice to use `--allow`. */
function explainRefusal(error: unknown): never {
  if (!(error instanceof LocationRefused)) throw error;
  throw new UserError(`${error.message}; whoever runs the build can add it with --allow`);
}

/** The repositories that a build fetches from. Each is read once, when a package is first looked up in it. */
export class Repositories implements AsyncDisposable {
  private readonly fetcher: RepositoryFetcher;
  private readonly mirrors: SiteMirrors;
  private readonly opened = new Map<string, Promise<SourceRepository>>();
  private readonly candidates = new Map<SourcePackage, Candidate>();
  private readonly trees = new Map<string, Promise<Tree>>();

  constructor(
    private readonly policy: FetchPolicy,
    private readonly workspace: BuildWorkspace,
    signal: AbortSignal,
  ) {
    this.mirrors = new SiteMirrors(policy, signal);
    this.fetcher = new RepositoryFetcher({
      allowList: this.mirrors.allowList,
      isMirror: (url) => this.mirrors.has(url),
      maxBytes: mebibytes(policy.limits["source-mib"]),
      timeoutSeconds: policy.limits["fetch-seconds"],
      temporaryDirectory: workspace.directory,
      ignoreUnknown: true,
      cache: policy.cache,
      signal,
    });
  }

  /** Lists the versions of a package in one repository, newest first. */
  async versionsAt(location: RepositoryLocation, trust: readonly string[], name: string): Promise<Candidate[]> {
    return this.versionsIn([await this.open(location, trust)], name);
  }

  /** Lists the versions of a package in the prerequisite and complement repositories that `links` lead to. */
  async versionsThrough(links: readonly SourceLink[], name: string): Promise<Candidate[]> {
    return this.versionsIn(await this.follow(links), name);
  }

  /** The repository that was opened first, which is the one that a task names. */
  async first(): Promise<SourceRepository | undefined> {
    return this.opened.values().next().value;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.fetcher[Symbol.asyncDispose]();
  }

  private open(location: RepositoryLocation, trust: readonly string[]): Promise<SourceRepository> {
    const key = JSON.stringify([location.type, location.text, trust]);
    if (!this.opened.has(key) && this.opened.size >= MAX_REPOSITORIES) {
      throw new UserError(`the dependencies lead to more than ${MAX_REPOSITORIES} repositories`);
    }
    const opening = this.opened.get(key) ?? this.read(location, trust).catch(explainRefusal);
    this.opened.set(key, opening);
    return opening;
  }

  private async read(location: RepositoryLocation, trust: readonly string[]): Promise<SourceRepository> {
    const copy = await this.mirrors.find(location);
    if (!copy) return this.fetcher.open(this.withLogin(location), trust.length > 0 ? { trust } : {});
    // The site has verified the original's signature, and tells whose it was.
    if (trust.length > 0) checkTrust(location, copy.originFingerprint, trust);
    return this.fetcher.open(copy.location, { trust: copy.fingerprint === undefined ? [] : [copy.fingerprint] });
  }

  private withLogin(location: RepositoryLocation): RepositoryLocation {
    if (location.user !== "" || !location.scheme.startsWith("http")) return location;
    const url = withLoginFrom(this.policy.logins, location.url);
    return url.username || url.password
      ? withFragment(parseLocation(url.href, location.type), location.fragment)
      : location;
  }

  /**
   * Opens linked repositories. As in bpkg, a complement is part of its repository, but the prerequisites of a
   * prerequisite are not visible.
   */
  private async follow(links: readonly SourceLink[]): Promise<SourceRepository[]> {
    const reached = { complement: new Set<SourceRepository>(), prerequisite: new Set<SourceRepository>() };
    const pending = [...links];
    for (const { role, location, trust } of pending) {
      const repository = await this.open(location, trust === undefined ? [] : [trust]);
      if (reached[role].has(repository)) continue;
      reached[role].add(repository);
      if (role === "complement") pending.push(...repository.links);
      else
        pending.push(
          ...repository.links.filter((link) => link.role === "complement").map((link) => ({ ...link, role })),
        );
    }
    return [...new Set([...reached.complement, ...reached.prerequisite])];
  }

  private versionsIn(repositories: readonly SourceRepository[], name: string): Candidate[] {
    const found = repositories.flatMap((repository) =>
      repository.packages
        .filter(({ manifest }) => nameKey(manifest.name) === nameKey(name))
        .map((each) => this.candidateOf(repository, each)),
    );
    return found.sort((a, b) => compareVersions(b.manifest.version, a.manifest.version));
  }

  private candidateOf(repository: SourceRepository, found: SourcePackage): Candidate {
    const { manifest, links, subdirectory } = found;
    const candidate = this.candidates.get(found) ?? {
      manifest,
      lookUp: async (name: string) => this.versionsIn([repository, ...(await this.follow(links))], name),
      place: async () => {
        // Packages from the same commit or directory share one copy of its files.
        const key = JSON.stringify([repository.location.text, found.commit ?? manifest.sha256sum]);
        const tree = this.trees.get(key) ?? this.fetchTree(repository, found, `fetched-${this.trees.size + 1}`);
        this.trees.set(key, tree);
        const placement = { ...(await tree), subdirectory };
        await pinVersion(path.join(this.workspace.sources, placement.tree), subdirectory, manifest.version.text);
        return placement;
      },
    };
    this.candidates.set(found, candidate);
    return candidate;
  }

  private async fetchTree({ location }: SourceRepository, found: SourcePackage, tree: string): Promise<Tree> {
    const directory = path.join(this.workspace.sources, tree);
    const uri = withoutCredentials(location).text;
    if (location.type === "dir") {
      const treeSha256 = await copyFiles(location.path, await listFiles(location.path, false), directory);
      return { tree, uri, digest: { treeSha256 } };
    }
    await mkdir(directory);
    await found.fetchInto(directory).catch(explainRefusal);
    return {
      tree,
      uri,
      digest: found.commit ? { gitCommit: found.commit } : { sha256: found.manifest.sha256sum ?? "" },
    };
  }
}
