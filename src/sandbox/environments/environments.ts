import { existsSync, mkdirSync, renameSync } from "node:fs";
import path from "node:path";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { IdMapping } from "../id-mapping.js";
import type { GuestSettings } from "../options.js";
import { PrivilegedRequestServer } from "../requests/server.js";
import { BootFiles, describeKernel } from "../vm/boot-files.js";
import { findQemu } from "../vm/qemu.js";
import { allowsChanges, defaultCpus, type EnvironmentDefinition } from "./definition.js";
import { digestOf } from "./digest.js";
import { EnvironmentLease } from "./lease.js";
import { makeEnvironment } from "./make.js";
import { runScript, type ScriptControls, type ScriptTarget } from "./script.js";
import { EnvironmentStore, type StoredEnvironment } from "./store.js";

const DEFAULT_KEEP = 8;
const DEFAULT_WATCHDOG_SECONDS = 60;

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
      const guest =
        definition.isolation === "vm" ? await this.prepareGuest(definition, root, cleanups, controls) : undefined;
      const requestServer = await this.openRequestServer(definition, digest, root, cleanups);
      return new EnvironmentLease({ definition, digest, root, guest, requestServer, release });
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
    const make = (directory: string): Promise<void> => makeEnvironment(definition, directory, controls);
    const use = this.store.use(digest) ?? (await this.make("environment", digest, make, controls));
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

  /** Makes the files that a guest starts from, if need be. Environments with the same kernel and modules share them. */
  private async prepareGuest(
    { vm = {} }: EnvironmentDefinition,
    root: string | undefined,
    cleanups: Cleanup[],
    controls: ScriptControls,
  ): Promise<GuestSettings> {
    findQemu();
    const { modules = [], cpus = defaultCpus() } = vm;
    const files = new BootFiles(root, vm.kernel, modules);
    const { digest } = files;
    if (root === undefined) cleanups.push(() => this.collect());
    const use = this.store.use(digest) ?? (await this.make("guest", digest, (into) => files.make(into), controls));
    cleanups.push(() => use[Symbol.dispose]());
    const directory = this.store.pathOf(digest);
    return {
      directory,
      kernel: describeKernel(directory),
      cpus,
      memoryBytes: vm.memory,
      isRoot: vm.root ?? false,
      modules,
      watchdogSeconds: vm.watchdog ?? DEFAULT_WATCHDOG_SECONDS,
    };
  }

  /** Makes an entry of the store, unless another build did so while this one waited for the lock, and marks it as in use. */
  private async make(
    kind: "environment" | "guest",
    digest: string,
    fill: (directory: string) => Promise<void>,
    controls: ScriptControls,
  ): Promise<Disposable> {
    await using lock = await this.store.lock(digest, controls.signal);
    if (!existsSync(this.store.pathOf(digest))) {
      this.options.log.info(`making ${kind} ${digest.slice(0, 12)}`);
      await using scratch = this.store.scratch();
      await fill(scratch.path);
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
