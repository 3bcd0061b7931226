import { writeFileSync } from "node:fs";
import path from "node:path";
import type { EnvironmentDefinition } from "../../../sandbox/environments/definition.js";
import type { EnvironmentLease } from "../../../sandbox/environments/lease.js";
import { GUEST_GATEWAY, type Sandbox, type SandboxResult } from "../../../sandbox/options.js";
import { chownToSandboxUser } from "../../../sandbox/user.js";
import {
  type Builder,
  type BuilderRun,
  type BuilderSetup,
  buildahVariables,
  GATEWAY_PORT,
  trustMounts,
  writeSettings,
} from "./builder.js";
import type { ImageSettings } from "./settings.js";

// runc would move each step into a control group of its own, out of the build's limits. If the groups are read-only, a
// rootless runc does without one.
const PREPARE = 'mkdir -p /var/tmp && mount -o remount,bind,ro /sys/fs/cgroup && exec "$@"';

/** The guest of an image build, which has the host's buildah and runs it as its own root. */
export function guestDefinition({ vm }: ImageSettings, cpus = vm.cpus): EnvironmentDefinition {
  return { isolation: "vm", vm: { ...vm, cpus: Math.min(cpus, vm.cpus), root: true } };
}

/** Runs buildah in a virtual machine. It can write only to its own disk, which holds its images, and to its memory. */
export class GuestBuilder implements Builder {
  readonly gateway = `${GUEST_GATEWAY}:${GATEWAY_PORT}`;
  /** Without a control group, nothing else would keep a step from making a device file for the guest's disk. */
  readonly buildOptions = ["--runtime-flag=rootless=true", "--cap-drop=CAP_MKNOD"];
  private readonly sandbox: Sandbox;

  private constructor(
    private readonly lease: EnvironmentLease,
    directory: string,
    socket: string,
    diskBytes: number,
  ) {
    this.sandbox = {
      // buildah and runc need a writable /run. A work directory without a source on the host is in memory.
      workPath: "/run",
      mounts: [
        { source: directory, target: "/work", isFixed: true },
        { source: path.join(directory, "settings"), target: "/etc/containers", isFixed: true },
        ...trustMounts(),
      ],
      scratch: { file: `${directory}.disk`, target: "/var", bytes: diskBytes },
      relay: { socket, port: GATEWAY_PORT },
    };
  }

  /** `socket` is the gateway's. The disk is a file beside the builder's directory, and the caller removes both. */
  static async open(
    setup: BuilderSetup,
    lease: EnvironmentLease,
    socket: string,
    diskBytes: number,
  ): Promise<GuestBuilder> {
    const builder = new GuestBuilder(lease, setup.directory, socket, diskBytes);
    writeSettings(setup, builder.gateway, "/var/lib/containers");
    // buildah would keep its locks for networks in /etc, which is read-only here.
    writeFileSync(
      path.join(setup.directory, "settings/containers.conf"),
      '[network]\nnetwork_config_dir = "/run/networks"\n',
    );
    await chownToSandboxUser(setup.directory);
    return builder;
  }

  run(args: readonly string[], { env, ...controls }: BuilderRun): Promise<SandboxResult> {
    return this.lease.run(["/bin/sh", "-c", PREPARE, "builder", "buildah", ...args], {
      ...controls,
      ...this.sandbox,
      // Only a loopback address is exempt from the proxy by itself.
      env: { ...env, ...buildahVariables(this.gateway), no_proxy: this.gateway },
    });
  }
}
