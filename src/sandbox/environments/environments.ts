import { existsSync, mkdirSync, renameSync } from "node:fs";
import path from "node:path";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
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
  /** Where root file systems are stored. It is created on first use, and processes of one user may share it. */
  readonly directory: string;
  readonly log: Log;
  /** How many root file systems to keep on disk. Those in use are kept even beyond this number. */
  readonly keep?: number | undefined;
}

type Cleanup = () => unknown;

/** Provides builds with environments: the host's tools, or a root file system that is made once and then shared. */
export class Environments {
  private readonly store: EnvironmentStore;

  constructor(private readonly options: EnvironmentsOptions) {
    this.store = new EnvironmentStore(options.directory);
  }

  /** Prepares an environment for one build. `controls.onOutput` receives the output of the environment's scripts. */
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

  /**
   * Removes the least recently used root file systems that are idle, until `keep` remain. Resolves to their digests.
   */
  async collect(keep = this.options.keep ?? DEFAULT_KEEP): Promise<string[]> {
    const removed = await this.store.collect(keep);
    for (const digest of removed) this.options.log.info(`removed environment ${digest.slice(0, 12)}`);
    return removed;
  }

  /** Makes, refreshes or copies the root file system as needed, and resolves to the path that the build must use. */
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
      // Cancelling the build does not stop this script, because that would leave the shared tree half changed.
      await runScript({ name: "refresh", text: definition.refresh }, target, ids, { onOutput: controls.onOutput });
      controls.signal?.throwIfAborted();
    }
    if (!needsCopy) return root;
    const copy = this.store.scratch();
    cleanups.push(() => copy[Symbol.asyncDispose]());
    await ids.copy(root, path.join(copy.path, "root"));
    return path.join(copy.path, "root");
  }

  /** Makes the environment, unless another build did so while this one waited for the lock, and marks it as in use. */
  private async make(definition: EnvironmentDefinition, digest: string, controls: ScriptControls): Promise<Disposable> {
    await using lock = await this.store.lock(digest, controls.signal);
    if (!existsSync(this.store.pathOf(digest))) {
      this.options.log.info(`making environment ${digest.slice(0, 12)}`);
      await using scratch = this.store.scratch();
      await makeEnvironment(definition, scratch.path, controls);
      lock.throwIfLost();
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
    // Only builds with a root file system call `collect` otherwise, so the scratch directories of crashed processes
    // would pile up on a machine that uses only the host's tools.
    if (root === undefined) cleanups.push(() => this.store.collect(Number.POSITIVE_INFINITY));
    const scratch = this.store.scratch();
    cleanups.push(() => scratch[Symbol.asyncDispose]());
    const lock = definition.persist ? (signal: AbortSignal) => this.store.lock(digest, signal) : undefined;
    return new PrivilegedRequestServer(scratch.path, { definition, root, lock }, this.options.log);
  }

  /** Runs a cleanup and only logs its failure, so that the build keeps its result. */
  private async tidy(cleanup: Cleanup): Promise<void> {
    try {
      await cleanup();
    } catch (error) {
      this.options.log.warning(`cannot clean up after an environment: ${messageOf(error)}`);
    }
  }
}
