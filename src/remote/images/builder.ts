import { existsSync, mkdirSync, realpathSync, writeFileSync } from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "smol-toml";
import { runAsContainerRoot } from "../../sandbox/container-root.js";
import { HOST_TRUST } from "../../sandbox/file-system.js";
import type { IdMapping } from "../../sandbox/id-mapping.js";
import type { Limits, Mount, RunControls, SandboxResult } from "../../sandbox/options.js";
import type { ImageSettings } from "./settings.js";

const GATEWAY_PORT = 61080;
/** How the builder reaches the registry, and its proxy. */
export const GATEWAY = `127.0.0.1:${GATEWAY_PORT}`;
const INSIDE = { node: "/run/brep/node", script: "/run/brep/inside.mjs", socket: "/run/brep/gateway" };

const ACCEPT = { "": [{ type: "insecureAcceptAnything" }] };
/** A Dockerfile can name other transports, which read the builder's own files. */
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

/** buildah, as the root of a container with no network and with storage that one build has to itself. */
export class Builder {
  private constructor(
    private readonly directory: string,
    private readonly ids: IdMapping,
  ) {}

  /** Sets up `directory`, and gives it with all that is in it to the container's root. */
  static async open(
    directory: string,
    ids: IdMapping,
    settings: ImageSettings,
    driver: StorageDriver,
  ): Promise<Builder> {
    const files = {
      hosts: "127.0.0.1 localhost\n::1 localhost\n",
      "policy.json": JSON.stringify(POLICY),
      "registries.conf": registriesOf(settings),
      "storage.conf": stringify({ storage: { driver, graphroot: "/work/storage", runroot: "/work/run" } }),
    };
    for (const name of ["settings", "tmp"]) mkdirSync(path.join(directory, name), { recursive: true });
    for (const [name, text] of Object.entries(files)) writeFileSync(path.join(directory, "settings", name), text);
    await ids.own(directory);
    return new Builder(directory, ids);
  }

  run(args: readonly string[], { gateway, env, ...controls }: BuilderRun): Promise<SandboxResult> {
    const relay = gateway ? [INSIDE.node, INSIDE.script, INSIDE.socket, String(GATEWAY_PORT)] : [];
    const proxy = `http://${GATEWAY}`;
    const proxies = { http_proxy: proxy, https_proxy: proxy, HTTP_PROXY: proxy, HTTPS_PROXY: proxy };
    // Links, not mounts: what the builder can change must never be a path that bubblewrap opens on the host.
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
    { source: fileURLToPath(new URL("inside.js", import.meta.url)), target: INSIDE.script },
    ...HOST_TRUST.filter((source) => existsSync(source)).map((source) => ({ source })),
  ];
}
