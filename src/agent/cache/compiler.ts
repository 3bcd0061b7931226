import { chmod, lstat, mkdir, opendir, readFile, writeFile } from "node:fs/promises";
import path from "node:path";
import { sha256 } from "../../fsops/sha256.js";
import { shellWord } from "../../platform/process/shell-word.js";
import { type Sandbox, WORK_PATH } from "../../sandbox/options.js";
import type { BuildWorkspace } from "../build/workspace.js";
import type { CompilerCacheRecord } from "../signing/provenance.js";
import type { Compilers } from "./compilers.js";
import type { CacheStore } from "./store.js";

const SCRIPTS = new URL("../../../etc/ccache/", import.meta.url);
/** Where the scripts are mounted. build2 takes a compiler with `ccache` in its path for a plain link, and warns. */
const SCRIPTS_PATH = "/run/compilers";
const KEPT_PATH = "/run/compiled";
/** The build's own directory for ccache, within the work directory. */
const OWN = ".brep-cache";
const ENTRY_NAME = /^[0-9a-z]{20,80}$/;
const MAX_ENTRIES = 100_000;
const MAX_STATISTICS_BYTES = 64 * 1024 * 1024;

/** Says which builds share their compilations. */
export interface CompilerScope {
  readonly store: CacheStore;
  /** All that decides which code runs in those builds, apart from the commit and the machine. */
  readonly key: unknown;
  /** The full name of their branch or tag. */
  readonly reference: string;
  readonly mayWrite: boolean;
}

async function writeScripts(directory: string, scripts: Readonly<Record<string, string>>): Promise<void> {
  await mkdir(directory);
  for (const [name, text] of Object.entries(scripts)) await writeFile(path.join(directory, name), text);
  // The modes are set apart, because the agent's umask could keep the build's user out.
  for (const name of [".", ...Object.keys(scripts)]) await chmod(path.join(directory, name), 0o755);
}

/**
 * One build's use of ccache. Scripts with the compilers' names come first on its `PATH`, so any recipe is served. They
 * read earlier results from a read-only mount, and write new ones into the work directory. So no build can touch what
 * the agent keeps, and `finish` decides what is added.
 */
export class CompilerCache {
  private constructor(
    private readonly scope: CompilerScope,
    private readonly workspace: BuildWorkspace,
    private readonly folder: string,
    private readonly version: string,
    /** What to add to each step's sandbox. */
    readonly sandbox: Pick<Sandbox, "mounts" | "firstOnPath">,
  ) {}

  /** `machine` is any value that identifies the recipe and the environment. */
  static async open(scope: CompilerScope, machine: string, compilers: Compilers, workspace: BuildWorkspace) {
    const read = (name: string): Promise<string> => readFile(new URL(name, SCRIPTS), "utf8");
    const [body, compile, preprocess] = await Promise.all([
      read("stand-in.sh"),
      read("compile.sh"),
      read("preprocess.sh"),
    ]);
    const folder = sha256(JSON.stringify([scope.key, machine, compilers.description, body, compile, preprocess]));
    const kept = await scope.store.find(folder);

    const settings = {
      scripts: SCRIPTS_PATH,
      earlier_results: KEPT_PATH,
      new_results: `${WORK_PATH}/${OWN}`,
      ccache: compilers.ccache,
    };
    const standIn = (program: string): string => {
      const variables = Object.entries({ ...settings, program }).map(
        ([name, text]) => `brep_${name}=${shellWord(text)}`,
      );
      return ["#!/bin/sh", ...variables, body].join("\n");
    };
    const programs = [...compilers.paths, ["ccache", compilers.ccache] as const];
    const standIns = Object.fromEntries(programs.map(([name, program]) => [name, standIn(program)]));
    const scripts = path.join(workspace.directory, "compilers");
    await writeScripts(scripts, { ...standIns, "brep-compile": compile, "brep-preprocess": preprocess });

    const mounts = [
      { source: scripts, target: SCRIPTS_PATH, isFixed: true },
      ...(kept ? [{ source: kept, target: KEPT_PATH }] : []),
    ];
    return new CompilerCache(scope, workspace, folder, compilers.version, { mounts, firstOnPath: SCRIPTS_PATH });
  }

  /** Keeps the new results if the build may add any, and says what was used. No step may be running. */
  async finish(): Promise<CompilerCacheRecord> {
    // Whatever the build has done to its own directory, it only loses its results or its figures.
    if (this.scope.mayWrite) await this.keepResults().catch(() => undefined);
    const statistics = await this.readStatistics().catch(() => "");
    const count = (pattern: RegExp): number => statistics.match(pattern)?.length ?? 0;
    return {
      tool: this.version,
      reference: this.scope.reference,
      hits: count(/^preprocessed_cache_hit$/gm),
      misses: count(/^cache_miss$/gm),
    };
  }

  private async keepResults(): Promise<void> {
    const { store } = this.scope;
    const directory = await this.workspace.find(path.join(OWN, "new"));
    if (directory === undefined) return;
    let [entries, bytes] = [0, 0];
    for await (const { name } of await opendir(directory)) {
      const file = path.join(directory, name);
      const status = await lstat(file);
      // One build may not push everything else out of the cache.
      if (++entries > MAX_ENTRIES || bytes + status.size > store.maxBytes / 2) return;
      if (!ENTRY_NAME.test(name) || !status.isFile() || status.nlink > 1) continue;
      bytes += status.size;
      await store.save(this.folder, name, file);
    }
  }

  private async readStatistics(): Promise<string> {
    const file = await this.workspace.find(path.join(OWN, "statistics"));
    if (file === undefined) return "";
    const status = await lstat(file);
    return status.isFile() && status.size <= MAX_STATISTICS_BYTES ? readFile(file, "latin1") : "";
  }
}
