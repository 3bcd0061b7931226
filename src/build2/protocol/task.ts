import { type Manifest, ManifestError, present, valuesOf } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { serializeManifest, serializeManifestList } from "../../manifest/serialize.js";
import type { CacheAccess } from "./task-headers.js";
import { optionalValue, requiredValue } from "./values.js";
import { splitWords } from "./words.js";

/** The most auxiliary machines that bbot, the upstream agent, accepts in one task. */
export const MAX_AUXILIARIES = 9;

const TEST_KINDS = ["tests", "examples", "benchmarks"] as const;

export interface TaskTest {
  readonly kind: (typeof TEST_KINDS)[number];
  /** As in the package manifest: `[*] NAME [CONSTRAINT] [? (CONDITION)] [REFLECT]`. */
  readonly value: string;
}

interface AuxiliaryMachine {
  /** Empty for the unnamed environment. */
  readonly environment: string;
  readonly name: string;
}

/** What to build, and how. */
export interface Task {
  readonly name: string;
  readonly version: string;
  readonly repositoryUrl: string;
  /** `pkg`, `git` or `dir`. */
  readonly repositoryType?: string | undefined;
  /** Fingerprints of repository certificates. */
  readonly trust: readonly string[];
  readonly requires: readonly string[];
  readonly tests: readonly TaskTest[];
  readonly dependencyChecksum?: string | undefined;
  readonly machine: string;
  readonly auxiliaryMachines: readonly AuxiliaryMachine[];
  readonly target: string;
  readonly environment?: string | undefined;
  /** The buildtab's arguments, with their quotes. */
  readonly targetConfig: readonly string[];
  /** The arguments of the package's configuration, as one text. */
  readonly packageConfig?: string | undefined;
  readonly host?: boolean | undefined;
  /** The expressions that recognize warnings in logs, with their quotes. */
  readonly warningRegexes: readonly string[];
  /** The breakpoint: `error`, `warning`, `none` or a step. */
  readonly interactive?: string | undefined;
  readonly workerChecksum?: string | undefined;
}

/** The controller's answer when it has work. */
export interface TaskResponse {
  readonly session: string;
  readonly challenge?: string | undefined;
  readonly resultUrl: string;
  /** The URL for each type of upload. */
  readonly uploadUrls: ReadonlyMap<string, string>;
  readonly agentChecksum?: string | undefined;
  readonly task: Task;
  /** Where to ask for the repository's credentials, if it has any. This travels in a header, not in the manifests. */
  readonly credentialsUrl?: string | undefined;
  /** Where to send the build's output while it runs. This too travels in a header. */
  readonly logUrl?: string | undefined;
  /** The most that the build may do with the agent's caches. This is a header too, which upstream does not send. */
  readonly cacheAccess?: CacheAccess | undefined;
  /** The one branch or tag that the CI request named, which is another such header. */
  readonly branch?: string | undefined;
  /** Whether the code comes from a fork, which a header also says. */
  readonly isUntrusted?: boolean | undefined;
}

const UPLOAD_URL = "-upload-url";

function taskManifest(task: Task): Manifest {
  return present([
    ["name", task.name],
    ["version", task.version],
    ["repository-url", task.repositoryUrl],
    ["repository-type", task.repositoryType],
    ...task.trust.map((fingerprint) => ["trust", fingerprint] as const),
    ...task.requires.map((requirement) => ["requires", requirement] as const),
    ...task.tests.map(({ kind, value }) => [kind, value] as const),
    ["dependency-checksum", task.dependencyChecksum],
    ["machine", task.machine],
    ...task.auxiliaryMachines.map(
      ({ environment, name }) => [`auxiliary-machine${environment && `-${environment}`}`, name] as const,
    ),
    ["target", task.target],
    ["environment", task.environment],
    ["target-config", task.targetConfig.join(" ") || undefined],
    ["package-config", task.packageConfig || undefined],
    ["host", task.host],
    ["warning-regex", task.warningRegexes.join(" ") || undefined],
    ["interactive", task.interactive],
    ["worker-checksum", task.workerChecksum],
  ]);
}

/** Without a response, writes the empty session that tells an agent that there is no work. */
export function serializeTaskResponse(response: TaskResponse | undefined): string {
  if (!response) return serializeManifest([["session", ""]]);
  const header = present([
    ["session", response.session],
    ["challenge", response.challenge],
    ["result-url", response.resultUrl],
    ...[...response.uploadUrls].map(([type, url]) => [type + UPLOAD_URL, url] as const),
    ["agent-checksum", response.agentChecksum],
  ]);
  return serializeManifestList([header, taskManifest(response.task)], { longLines: true });
}

function parseTask(manifest: Manifest): Task {
  const host = optionalValue(manifest, "host");
  return {
    name: requiredValue(manifest, "name", "task"),
    version: requiredValue(manifest, "version", "task"),
    repositoryUrl: requiredValue(manifest, "repository-url", "task"),
    repositoryType: optionalValue(manifest, "repository-type"),
    trust: valuesOf(manifest, "trust"),
    requires: valuesOf(manifest, "requires"),
    tests: manifest.flatMap(([name, value]) =>
      TEST_KINDS.filter((kind) => kind === name).map((kind) => ({ kind, value })),
    ),
    dependencyChecksum: optionalValue(manifest, "dependency-checksum"),
    machine: requiredValue(manifest, "machine", "task"),
    auxiliaryMachines: manifest.flatMap(([name, value]) => {
      const match = /^auxiliary-machine(?:-(.+))?$/.exec(name);
      return match ? [{ environment: match[1] ?? "", name: value }] : [];
    }),
    target: requiredValue(manifest, "target", "task"),
    environment: optionalValue(manifest, "environment"),
    targetConfig: splitWords(optionalValue(manifest, "target-config") ?? ""),
    packageConfig: optionalValue(manifest, "package-config"),
    host: host === undefined ? undefined : host === "true",
    warningRegexes: splitWords(optionalValue(manifest, "warning-regex") ?? ""),
    interactive: optionalValue(manifest, "interactive"),
    workerChecksum: optionalValue(manifest, "worker-checksum"),
  };
}

/** Returns `undefined` if the controller has no work. Throws `ManifestError`. */
export function parseTaskResponse(input: string | Uint8Array): TaskResponse | undefined {
  const [header, task] = parseManifestList(input);
  if (!header || valuesOf(header, "session").length === 0)
    throw new ManifestError("no task response session specified");
  const session = optionalValue(header, "session");
  if (session === undefined) return undefined;
  if (!task) throw new ManifestError("task manifest expected");
  const uploads = header.filter(([name]) => name.endsWith(UPLOAD_URL));
  return {
    session,
    challenge: optionalValue(header, "challenge"),
    resultUrl: requiredValue(header, "result-url", "task response"),
    uploadUrls: new Map(uploads.map(([name, url]) => [name.slice(0, -UPLOAD_URL.length), url])),
    agentChecksum: optionalValue(header, "agent-checksum"),
    task: parseTask(task),
  };
}
