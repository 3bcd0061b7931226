import { existsSync, mkdirSync, realpathSync, writeFileSync } from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "smol-toml";
import { runAsContainerRoot } from "../../../sandbox/container-root.js";
import { HOST_TRUST } from "../../../sandbox/file-system.js";
import type { IdMapping } from "../../../sandbox/id-mapping.js";
import type { Limits, Mount, RunControls, SandboxResult } from "../../../sandbox/options.js";
import type { ImageSettings } from "./settings.js";

const GATEWAY_PORT = 61080;
/** The gateway's address inside the builder's container. It serves as both the registry and the HTTP proxy. */
export const GATEWAY = `127.0.0.1:${GATEWAY_PORT}`;
const INSIDE = { node: "/run/brep/node", script: "/run/brep/relay.mjs", socket: "/run/brep/gateway" };

const ACCEPT = { "": [{ type: "insecureAcceptAnything" }] };
/** Only registries and local storage are allowed, since `FROM dir:…` and the like would read the builder's files. */
const POLICY = { default: [{ type: "reject" }], transports: { docker: ACCEPT, "containers-storage": ACCEPT } };

export type StorageDriver = NonNullable<ImageSettings["storage_driver"]>;

export interface BuilderRun extends Pick<RunControls, "onOutput" | "mergeOutput" | "signal"> {
  /** The gateway's socket. Without one, nothing outside can be reached. */
  readonly gateway?: string;
  readonly env?: Readonly<Record<string, string>>;
  readonly limits: Limits;
}

function registriesOf({ registry, search_registries, pull_from }: ImageSettings): string {
  const plain = new Set(pull_from.flatMap((entry) => /^http:\/\/([\w.:-]+)\/?$/.exec(entry)?.[1] ?? []));
  plain.delete(registry.host);
  return stringify({
    "unqualified-search-registries": search_registries ?? [registry.host],
    registry: [
      { prefix: registry.host, location: GATEWAY, insecure: true },
      ...[GATEWAY, ...plain].map((location) => ({ location, insecure: true })),
    ],
  });
}

/** Runs buildah as root in a container that has no network. Each build has its own image storage. */
export class BuildahContainer {
  private constructor(
    private readonly directory: string,
    private readonly ids: IdMapping,
  ) {}

  /** Writes buildah's settings into `directory`, and makes the container's root user the owner of everything in it. */
  static async open(
    directory: string,
    ids: IdMapping,
    settings: ImageSettings,
    driver: StorageDriver,
  ): Promise<BuildahContainer> {
    const files = {
      hosts: "127.0.0.1 localhost\n::1 localhost\n",
      "policy.json": JSON.stringify(POLICY),
      "registries.conf": registriesOf(settings),
      "storage.conf": stringify({ storage: { driver, graphroot: "/work/storage", runroot: "/work/run" } }),
    };
    for (const name of ["settings", "tmp"]) mkdirSync(path.join(directory, name), { recursive: true });
    for (const [name, text] of Object.entries(files)) writeFileSync(path.join(directory, "settings", name), text);
    await ids.own(directory);
    return new BuildahContainer(directory, ids);
  }

  run(args: readonly string[], { gateway, env, ...controls }: BuilderRun): Promise<SandboxResult> {
    const relay = gateway ? [INSIDE.node, INSIDE.script, INSIDE.socket, String(GATEWAY_PORT)] : [];
    const proxy = `http://${GATEWAY}`;
    const proxies = { http_proxy: proxy, https_proxy: proxy, HTTP_PROXY: proxy, HTTPS_PROXY: proxy };
    // These are links because bubblewrap opens a mount's source on the host, and the build can replace files in /work.
    const prepare = 'mkdir -p /var && ln -s /work/tmp /var/tmp && ln -s /work/settings /etc/containers && exec "$@"';
    return runAsContainerRoot(["/bin/sh", "-c", prepare, "builder", ...relay, "buildah", ...args], this.ids, {
      ...controls,
      work: this.directory,
      nesting: true,
      // runc looks for control groups under /sys. Read-only, they give it no way out of the memory limit.
      mounts: [{ source: "/sys" }, ...(gateway ? gatewayMounts(gateway) : [])],
      env: { ...env, ...proxies, HOME: "/tmp", CONTAINERS_STORAGE_CONF: "/work/settings/storage.conf" },
    });
  }
}

function gatewayMounts(socket: string): Mount[] {
  return [
    { source: socket, target: INSIDE.socket },
    { source: realpathSync(process.execPath), target: INSIDE.node },
    { source: fileURLToPath(new URL("relay.js", import.meta.url)), target: INSIDE.script },
    ...HOST_TRUST.filter((source) => existsSync(source)).map((source) => ({ source })),
  ];
}
