import { chmodSync, mkdirSync, readdirSync } from "node:fs";
import path from "node:path";
import { UserError } from "../../platform/errors/user-error.js";
import { AllowList } from "../../platform/net/allow-list.js";
import { fetchToFile } from "../../platform/net/fetch.js";
import { proxyVariablesForScript } from "../../platform/net/proxy.js";
import { type EnvironmentDefinition, timeoutOf } from "../environments/definition.js";
import { runScript, type Script } from "../environments/script.js";
import { IdMapping } from "../id-mapping.js";
import type { HostUser } from "../options.js";
import { runSandboxed } from "../run.js";
import { DEFAULT_COMMANDS, REMOVE_VIRTUAL } from "./commands.js";
import type { PrivilegedRequest } from "./policy.js";

/** Limits the total size of all files that one build fetches. */
const MAX_FETCHED_BYTES = 4 * 1024 ** 3;

export interface Target {
  readonly definition: EnvironmentDefinition;
  readonly root: string | undefined;
  /** Locks the root file system for a change. It is set only if other builds share that file system. */
  readonly lock: ((signal: AbortSignal) => Promise<AsyncDisposable>) | undefined;
}

interface ActionContext {
  /** The directory, not yet created, that receives the files for the build. */
  readonly delivery: string;
  readonly user: HostUser | undefined;
  readonly signal: AbortSignal;
  readonly onOutput: (chunk: Buffer) => void;
}

/** Carries out a build's privileged requests, such as downloads and package installs, outside its sandbox. */
export class Actions {
  private fetchedBytes = 0;
  /** The virtual packages that this build has installed, which are the only ones that it can remove. */
  private readonly virtualPackages = new Set<string>();

  constructor(private readonly target: Target) {}

  /** Carries out one request and resolves to the names of the files that it delivered to the build. */
  async perform(request: PrivilegedRequest, context: ActionContext): Promise<string[]> {
    mkdirSync(context.delivery);
    chmodSync(context.delivery, 0o755);
    if (request.action === "fetch") await this.fetch(request.url, request.sha256, context);
    else if (request.action === "remove") await this.remove(request.names, context);
    else if (request.action === "install") await this.install(request.names, request.virtual, context);
    else if (request.action === "download") await this.download(this.scriptFor("download"), request.names, context);
    else
      await this.change({ name: request.action, text: this.scriptFor(request.action), args: request.names }, context);
    return readdirSync(context.delivery).sort();
  }

  private scriptFor(name: keyof typeof DEFAULT_COMMANDS): string {
    return this.target.definition.commands?.[name] ?? DEFAULT_COMMANDS[name];
  }

  private async install(args: readonly string[], virtual: string | undefined, context: ActionContext): Promise<void> {
    const text = this.scriptFor("install");
    // Nothing is ever removed from a shared root file system, and an operator's own script knows no virtual packages.
    const isRemovable = virtual !== undefined && !this.target.lock && text === DEFAULT_COMMANDS.install;
    await this.change(
      { name: "install", text: isRemovable ? `BREP_VIRTUAL=${virtual}\n${text}` : text, args },
      context,
    );
    if (isRemovable) this.virtualPackages.add(virtual);
  }

  private async remove(names: readonly string[], context: ActionContext): Promise<void> {
    const args = names.filter((name) => this.virtualPackages.delete(name));
    if (args.length > 0) await this.change({ name: "remove", text: REMOVE_VIRTUAL, args }, context);
  }

  private async fetch(url: string, sha256: string | undefined, { delivery, signal }: ActionContext): Promise<void> {
    const { definition } = this.target;
    const allowList = new AllowList(definition.allow?.fetch ?? []);
    const name = /\/(\w[\w.+~-]{0,199})$/.exec(allowList.check(url).url.pathname)?.[1] ?? "source";
    const limits = { maxBytes: MAX_FETCHED_BYTES - this.fetchedBytes, timeoutSeconds: timeoutOf(definition) };
    const file = path.join(delivery, name);
    this.fetchedBytes += (await fetchToFile(url, file, { allowList, sha256, signal, ...limits })).size;
    chmodSync(file, 0o644);
  }

  /** Runs the environment's download script in a sandbox that has the network but no privileges. */
  private async download(
    text: string,
    names: readonly string[],
    { delivery, ...controls }: ActionContext,
  ): Promise<void> {
    const { definition, root } = this.target;
    const limits = { timeoutSeconds: timeoutOf(definition) };
    const options = {
      ...controls,
      root,
      work: delivery,
      env: { ...proxyVariablesForScript(), ...definition.env, HOME: "/tmp" },
      network: true,
      limits,
    };
    const { failure } = await runSandboxed(["/bin/sh", "-ec", text, "download", ...names], options);
    if (failure) throw new UserError(`the environment's download script ${failure}`);
  }

  private async change(script: Script, { signal, onOutput }: ActionContext) {
    const { definition, root, lock } = this.target;
    if (root === undefined) throw new UserError("the host's tools cannot be changed");
    await using _lock = await lock?.(signal);
    using ids = await IdMapping.open();
    // A change to a shared root file system runs to its end even if the build is canceled, since others use it.
    await runScript(script, { definition, root }, ids, { onOutput, signal: lock ? undefined : signal });
  }
}
