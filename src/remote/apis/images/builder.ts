import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { stringify } from "smol-toml";
import { HOST_TRUST } from "../../../sandbox/file-system.js";
import type { Limits, Mount, RunControls, SandboxResult } from "../../../sandbox/options.js";
import type { ImageSettings } from "./settings.js";

export const GATEWAY_PORT = 61080;

const ACCEPT = { "": [{ type: "insecureAcceptAnything" }] };
/** Only registries and local storage are allowed, since `FROM dir:…` and the like would read the builder's files. */
const POLICY = { default: [{ type: "reject" }], transports: { docker: ACCEPT, "containers-storage": ACCEPT } };

export type StorageDriver = NonNullable<ImageSettings["storage_driver"]>;

export interface BuilderRun extends Pick<RunControls, "onStart" | "onOutput" | "mergeOutput" | "signal"> {
  readonly env?: Readonly<Record<string, string>>;
  readonly limits: Limits;
}

export interface BuilderSetup {
  /** The directory that the builder sees as `/work`. */
  readonly directory: string;
  readonly settings: ImageSettings;
  readonly driver: StorageDriver;
}

/** Runs buildah for one build, with image storage of its own and no network but the gateway. */
export interface Builder {
  /** The gateway's address as buildah sees it. It serves as both the registry and the HTTP proxy. */
  readonly gateway: string;
  /** Options for `buildah bud` that this kind of builder needs. */
  readonly buildOptions: readonly string[];
  run(args: readonly string[], options: BuilderRun): Promise<SandboxResult>;
}

function registriesOf({ registry, search_registries, pull_from }: ImageSettings, gateway: string): string {
  const plain = new Set(pull_from.flatMap((entry) => /^http:\/\/([\w.:-]+)\/?$/.exec(entry)?.[1] ?? []));
  plain.delete(registry.host);
  return stringify({
    "unqualified-search-registries": search_registries ?? [registry.host],
    registry: [
      { prefix: registry.host, location: gateway, insecure: true },
      ...[gateway, ...plain].map((location) => ({ location, insecure: true })),
    ],
  });
}

/** Writes buildah's settings into the builder's directory. `storage` is where the builder keeps its images. */
export function writeSettings({ directory, settings, driver }: BuilderSetup, gateway: string, storage: string): void {
  const files = {
    hosts: "127.0.0.1 localhost\n::1 localhost\n",
    "policy.json": JSON.stringify(POLICY),
    "registries.conf": registriesOf(settings, gateway),
    "storage.conf": stringify({ storage: { driver, graphroot: `${storage}/storage`, runroot: `${storage}/run` } }),
  };
  mkdirSync(path.join(directory, "settings"), { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(path.join(directory, "settings", name), text);
}

export function buildahVariables(gateway: string): Record<string, string> {
  const proxy = `http://${gateway}`;
  const proxies = { http_proxy: proxy, https_proxy: proxy, HTTP_PROXY: proxy, HTTPS_PROXY: proxy };
  return { ...proxies, HOME: "/tmp", CONTAINERS_STORAGE_CONF: "/work/settings/storage.conf" };
}

/** The host's trusted certificates, with which buildah checks other registries. */
export const trustMounts = (): Mount[] =>
  HOST_TRUST.filter((source) => existsSync(source)).map((source) => ({ source, isFixed: true }));
