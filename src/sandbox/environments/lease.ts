import path from "node:path";
import { type GuestSettings, type RunControls, type Sandbox, type SandboxResult, SYSTEM_PATH } from "../options.js";
import type { PrivilegedRequestServer } from "../requests/server.js";
import { runInBuild } from "../run.js";
import { GuestRunner } from "../vm/runner.js";
import type { EnvironmentDefinition } from "./definition.js";

interface LeaseParts {
  readonly definition: EnvironmentDefinition;
  readonly digest: string;
  readonly root: string | undefined;
  readonly guest: GuestSettings | undefined;
  readonly requestServer: PrivilegedRequestServer | undefined;
  readonly release: () => Promise<void>;
}

/** One build's use of an environment. The environment stays on disk at least until the lease is disposed of. */
export class EnvironmentLease implements AsyncDisposable {
  private readonly guests = new GuestRunner();

  constructor(private readonly parts: LeaseParts) {}

  /** SHA-256 of what the environment was made from, in hexadecimal. */
  get digest(): string {
    return this.parts.digest;
  }

  /** The virtual machine that the commands run in, or `undefined` if they run in namespaces. */
  get guest(): GuestSettings | undefined {
    return this.parts.guest;
  }

  /** Returns `options` with the environment's root file system, guest, tools and variables added. */
  sandbox<Options extends Sandbox>(options: Options): Options {
    const { definition, root, guest } = this.parts;
    const { tools = [] } = definition;
    const searched = [
      ...tools.map((tool) => path.join(tool, "bin")),
      options.env?.PATH ?? definition.env?.PATH ?? SYSTEM_PATH,
    ];
    return {
      ...options,
      root,
      guest,
      mounts: [...tools.map((source) => ({ source, isFixed: true })), ...(options.mounts ?? [])],
      env: { ...definition.env, ...options.env, PATH: searched.join(":") },
    };
  }

  /** Runs a command in the environment, where `brep-request` can ask for what the environment allows. */
  run(command: readonly string[], options: Sandbox & RunControls = {}): Promise<SandboxResult> {
    const sandbox = this.sandbox(options);
    return runInBuild(command, this.parts.requestServer?.attach(sandbox) ?? sandbox, this.guests);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.guests[Symbol.asyncDispose]();
    await this.parts.release();
  }
}
