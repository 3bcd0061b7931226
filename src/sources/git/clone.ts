import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import path from "node:path";
import { describeUrl } from "../../platform/net/location.js";
import type { ProgramResult } from "../../platform/process/run.js";
import type { SourceCache } from "../cache.js";
import { CachedCommits } from "./cached-commits.js";
import { allocationLimit, sizeOf, withinLimit } from "./directory-limit.js";
import { endpointOf, type GitEndpoint, type NetworkAccess, redirectOf } from "./endpoint.js";
import { Git, GitError, reasonOf } from "./git.js";
import { missingCommits } from "./objects.js";
import { parseReferences, type Reference, type SelectedCommit } from "./references.js";
import { gitProblem } from "./version.js";

const MAX_REDIRECTS = 5;

/**
 * A bare, partial clone of an untrusted repository. git never checks it out, so it cannot choose any file name on this
 * machine.
 */
export class Clone {
  /** The commits that have been fetched with the help of the cache. */
  private readonly fetched = new Map<string, SelectedCommit>();

  private constructor(
    readonly git: Git,
    readonly references: readonly Reference[],
    private readonly endpoint: GitEndpoint,
    private readonly signal: AbortSignal | undefined,
    private cached: CachedCommits | undefined,
  ) {}

  /** Lists the remote's references and creates an empty clone in `directory`. Redirects must pass the allow-list. */
  static async open(url: string, directory: string, access: NetworkAccess, cache?: SourceCache): Promise<Clone> {
    const { signal } = access;
    let endpoint = await endpointOf(url, access);
    const problem = await gitProblem(signal);
    if (problem) throw new GitError(`the machine that fetches cannot read git repositories: ${problem}`);
    await mkdir(directory, { recursive: true });
    const git = new Git(directory, { signal });
    const init = await git.attempt(["init", "--quiet", "--bare", "--template="]);
    if (init.failure) throw new Error(`cannot create a git repository in ${directory}: ${reasonOf(init)}`);

    for (let redirects = 0; ; redirects++) {
      const run = await git.attempt(["ls-remote", "--", endpoint.url], endpoint);
      if (!run.failure) {
        // The server has let this request read the repository, so it may have what other requests fetched from there.
        const cached = cache && new CachedCommits(cache, endpoint.location.url, directory);
        return new Clone(git, parseReferences(run.stdout.toString()), endpoint, signal, cached);
      }
      const isRedirect = /^http/.test(endpoint.url) && /returned error: 30[12378]/.test(run.stderr);
      if (!isRedirect || redirects === MAX_REDIRECTS) {
        const reason = isRedirect ? `more than ${MAX_REDIRECTS} redirects` : reasonOf(run, endpoint.location.proxy);
        throw new GitError(`cannot read the git repository ${describeUrl(endpoint.location.url)}: ${reason}`);
      }
      endpoint = await endpointOf(await redirectOf(endpoint, signal), access);
    }
  }

  /** Fetches commits, without their history where the server allows that. Resolves to the bytes that it added. */
  async fetch(wanted: readonly SelectedCommit[], maxBytes: number): Promise<number> {
    const { cached } = this;
    if (!cached) return this.fetchUncached(wanted, maxBytes);
    const added = await cached.inTurn(this.signal, () => this.fetchChanges(cached, wanted, maxBytes));
    if (added !== undefined) return added;
    // The other ways to fetch judge by what is in the clone, so they start without the cached commits.
    this.cached = undefined;
    await cached.clear();
    return this.fetchUncached([...this.fetched.values(), ...wanted], maxBytes);
  }

  /** Fetches what the cached commits lack. Resolves to `undefined` if the server will not serve the commits like that. */
  private async fetchChanges(cached: CachedCommits, wanted: readonly SelectedCommit[], maxBytes: number) {
    // The server is asked even for a cached commit, unless it lists it. The commit may have been removed, or be hidden.
    const listed = new Set(this.references.map(({ commit }) => commit));
    const asked = wanted.filter(
      ({ commit }) => !this.fetched.has(commit) && !(cached.has(commit) && listed.has(commit)),
    );
    const commits = wanted.map(({ commit }) => commit);
    const before = await sizeOf(this.objects);
    const ids = asked.map(({ id }) => id);
    if (ids.length > 0 && (await this.download(["--depth=1"], ids, before, maxBytes)).failure) return undefined;
    if ((await missingCommits(this.git, commits)).length > 0) return undefined;
    await cached.add(commits);
    for (const each of wanted) this.fetched.set(each.commit, each);
    return (await sizeOf(this.objects)) - before;
  }

  private async fetchUncached(wanted: readonly SelectedCommit[], maxBytes: number): Promise<number> {
    const commits = wanted.map(({ commit }) => commit);
    const stillMissing = async (): Promise<SelectedCommit[]> => {
      const missing = new Set(await missingCommits(this.git, commits));
      return wanted.filter(({ commit }) => missing.has(commit));
    };
    const ids = (await stillMissing()).map(({ id }) => id);
    if (ids.length === 0) return 0;
    const before = await sizeOf(this.objects);
    const download = (options: string[], refspecs: string[]) => this.download(options, refspecs, before, maxBytes);

    let run = await download(["--depth=1"], ids);
    // A dumb HTTP server cannot serve shallow fetches, and an old server only serves commits that references name.
    if (run.failure) run = await download(this.deepening(), ids);
    if (run.failure) run = await download(this.deepening(), ["+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"]);

    let [missing] = await stillMissing();
    if (missing && !run.failure) {
      // The commit may be behind another kind of reference, such as a pull request's.
      run = await download(this.deepening(), ["+refs/*:refs/all/*"]);
      [missing] = await stillMissing();
    }
    const where = describeUrl(this.endpoint.location.url);
    if (missing && run.failure)
      throw new GitError(`cannot fetch from ${where}: ${reasonOf(run, this.endpoint.location.proxy)}`);
    if (missing)
      throw new GitError(
        `${where} has no commit ${missing.commit}: it is gone, as after a forced push or a deleted branch or tag, or was never pushed`,
      );
    return (await sizeOf(this.objects)) - before;
  }

  private deepening(): string[] {
    return existsSync(path.join(this.git.directory, "shallow")) ? ["--unshallow"] : [];
  }

  private download(options: string[], refspecs: string[], before: number, maxBytes: number): Promise<ProgramResult> {
    const { url, config, env, location } = this.endpoint;
    const message = `cannot fetch from ${describeUrl(location.url)}: it is larger than ${maxBytes} bytes`;
    return withinLimit(
      { directory: this.objects, maxBytes: before + maxBytes, message, signal: this.signal },
      (signal) =>
        this.git.attempt(
          ["fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--stdin", ...options, "--", url],
          {
            input: `${refspecs.join("\n")}\n`,
            // Objects stay packed, so that there is one file to measure and nothing is decompressed to disk.
            config: { ...config, "fetch.unpackLimit": "1" },
            env: { ...env, ...allocationLimit(maxBytes) },
            signal,
          },
        ),
    );
  }

  private get objects(): string {
    return path.join(this.git.directory, "objects");
  }
}
