import { mkdirSync } from "node:fs";
import path from "node:path";
import { runAsContainerRoot } from "../../../sandbox/container-root.js";
import type { IdMapping } from "../../../sandbox/id-mapping.js";
import type { SandboxResult } from "../../../sandbox/options.js";
import { relayFor } from "../../../sandbox/relay.js";
import {
  type Builder,
  type BuilderRun,
  type BuilderSetup,
  buildahVariables,
  GATEWAY_PORT,
  trustMounts,
  writeSettings,
} from "./builder.js";

// These are links because bubblewrap opens a mount's source on the host, and the build can replace files in /work.
const PREPARE = 'mkdir -p /var && ln -s /work/tmp /var/tmp && ln -s /work/settings /etc/containers && exec "$@"';

/** Runs buildah as the root of a container. Its images are stored in the builder's directory. */
export class ContainerBuilder implements Builder {
  readonly gateway = `127.0.0.1:${GATEWAY_PORT}`;
  readonly buildOptions = [];

  private constructor(
    private readonly directory: string,
    private readonly ids: IdMapping,
    private readonly socket: string | undefined,
  ) {}

  /** Gives the builder's directory to the container's root. Without the gateway's `socket`, it reaches nothing. */
  static async open(setup: BuilderSetup, ids: IdMapping, socket?: string): Promise<ContainerBuilder> {
    const builder = new ContainerBuilder(setup.directory, ids, socket);
    writeSettings(setup, builder.gateway, "/work");
    mkdirSync(path.join(setup.directory, "tmp"), { recursive: true });
    await ids.own(setup.directory);
    return builder;
  }

  run(args: readonly string[], { env, ...controls }: BuilderRun): Promise<SandboxResult> {
    const { prefix = [], mounts = [] } = this.socket ? relayFor({ socket: this.socket, port: GATEWAY_PORT }) : {};
    return runAsContainerRoot(["/bin/sh", "-c", PREPARE, "builder", ...prefix, "buildah", ...args], this.ids, {
      ...controls,
      work: this.directory,
      nesting: true,
      // runc looks for control groups under /sys. Read-only, they give it no way out of the memory limit.
      mounts: [{ source: "/sys" }, ...mounts, ...trustMounts()],
      env: { ...env, ...buildahVariables(this.gateway) },
    });
  }
}
