import { existsSync, mkdirSync, renameSync } from "node:fs";
import path from "node:path";
import { messageOf } from "../../errors/inspect.js";
import type { Log } from "../../log/log.js";
import { IdMapping } from "../id-mapping.js";
import { PrivilegedRequestServer } from "../requests/server.js";
import { allowsChanges, type EnvironmentDefinition } from "./definition.js";
import { digestOf } from "./digest.js";
import { EnvironmentLease } from "./lease.js";
import { makeEnvironment } from "./make.js";
import { runScript, type ScriptControls, type ScriptTarget } from "./script.js";
import { EnvironmentStore, type StoredEnvironment } from "./store.js";

const DEFAULT_KEEP = 8;

interface EnvironmentsOptions {
  /** Several processes of one user may share it. It is made when first needed. */
  readonly directory: string;
  readonly log: Log;
  /** How many root file systems stay on disk, unless more are in use. */
  readonly keep?: number | undefined;
}

type Cleanup = () => unknown;

/** Hands out environments, making each root file system once for all the builds that want it. */
export class Environments {
  private readonly store: EnvironmentStore;

  constructor(private readonly options: EnvironmentsOptions) {
    this.store = new EnvironmentStore(options.directory);
  }

  /** Readies an environment for one build. `onOutput` gets what its scripts print. */
  async acquire(definition: EnvironmentDefinition, controls: ScriptControls = {}): Promise<EnvironmentLease> {
    const digest = await digestOf(definition);
    const cleanups: Cleanup[] = [];
    const release = async (): Promise<void> => {
      for (let cleanup = cleanups.pop(); cleanup; cleanup = cleanups.pop()) await this.tidy(cleanup);
    };
    try {
      const root =
        definition.url === undefined ? undefined : await this.prepare(definition, digest, cleanups, controls);
      const requestServer = await this.openRequestServer(definition, digest, root, cleanups);
      return new EnvironmentLease({ definition, digest, root, requestServer, release });
    } catch (error) {
      await release();
      throw error;
    }
  }

  list(): StoredEnvironment[] {
    return this.store.list();
  }

  /** Removes the least recently used past `keep` that no build is using. Resolves to their digests. */
  async collect(keep = this.options.keep ?? DEFAULT_KEEP): Promise<string[]> {
    const removed = await this.store.collect(keep);
    for (const digest of removed) this.options.log.info(`removed environment ${digest.slice(0, 12)}`);
    return removed;
  }

  /** Resolves to the root file system that the build is to use. */
  private async prepare(
    definition: EnvironmentDefinition,
    digest: string,
    cleanups: Cleanup[],
    controls: ScriptControls,
  ) {
    cleanups.push(() => this.collect());
    const use = this.store.use(digest) ?? (await this.make(definition, digest, controls));
    cleanups.push(() => use[Symbol.dispose]());
    const root = this.store.pathOf(digest, "root");
    const needsCopy = allowsChanges(definition) && !definition.persist;
    if (!definition.refresh && !needsCopy) return root;

    await using _lock = await this.store.lock(digest, controls.signal);
    using ids = await IdMapping.open();
    if (definition.refresh) {
      const target: ScriptTarget = { definition, root, files: definition.files && this.store.pathOf(digest, "files") };
      // Not stopped along with the build: other builds would inherit a half-done change.
      await runScript({ name: "refresh", text: definition.refresh }, target, ids, { onOutput: controls.onOutput });
      controls.signal?.throwIfAborted();
    }
    if (!needsCopy) return root;
    const copy = this.store.scratch();
    cleanups.push(() => copy[Symbol.asyncDispose]());
    await ids.copy(root, path.join(copy.path, "root"));
    return path.join(copy.path, "root");
  }

  /** Whoever gets the lock first makes the environment; the others find it there. */
  private async make(definition: EnvironmentDefinition, digest: string, controls: ScriptControls): Promise<Disposable> {
    await using lock = await this.store.lock(digest, controls.signal);
    if (!existsSync(this.store.pathOf(digest))) {
      this.options.log.info(`making environment ${digest.slice(0, 12)}`);
      await using scratch = this.store.scratch();
      await makeEnvironment(definition, scratch.path, controls);
      lock.lost.throwIfAborted();
      renameSync(scratch.path, this.store.pathOf(digest));
    }
    mkdirSync(this.store.pathOf(digest, "users"), { recursive: true });
    const use = this.store.use(digest);
    if (!use) throw new Error(`environment ${digest} was removed while it was locked`);
    return use;
  }

  private async openRequestServer(
    definition: EnvironmentDefinition,
    digest: string,
    root: string | undefined,
    cleanups: Cleanup[],
  ) {
    if (!allowsChanges(definition) && !definition.allow?.fetch?.length) return undefined;
    // Nothing else would remove what a crashed process left, where only the host's tools are used.
    if (root === undefined) cleanups.push(() => this.store.collect(Number.POSITIVE_INFINITY));
    const scratch = this.store.scratch();
    cleanups.push(() => scratch[Symbol.asyncDispose]());
    const lock = definition.persist ? (signal: AbortSignal) => this.store.lock(digest, signal) : undefined;
    return new PrivilegedRequestServer(scratch.path, { definition, root, lock }, this.options.log);
  }

  /** A failure to clean up must not cost a build its result. */
  private async tidy(cleanup: Cleanup): Promise<void> {
    try {
      await cleanup();
    } catch (error) {
      this.options.log.warning(`cannot clean up after an environment: ${messageOf(error)}`);
    }
  }
}
