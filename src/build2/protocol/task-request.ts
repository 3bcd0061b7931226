import { type Manifest, ManifestError, present } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { oneOf, optionalNumber, optionalValue, requiredValue } from "./values.js";

export const INTERACTIVE_MODES = ["false", "true", "both"] as const;
export type InteractiveMode = (typeof INTERACTIVE_MODES)[number];

export interface Machine {
  /** The id changes whenever the machine does, and the next rebuild on it then cannot be skipped. */
  readonly id: string;
  readonly name: string;
  readonly summary: string;
  /** The default is `build`. */
  readonly role?: "build" | "auxiliary" | undefined;
  /** The memory that the machine needs, in KiB. */
  readonly ramMinimum?: number | undefined;
}

/** The message with which an agent asks for work. */
export interface TaskRequest {
  readonly agent: string;
  readonly toolchainName: string;
  readonly toolchainVersion: string;
  /** The default is `false`. */
  readonly interactiveMode?: InteractiveMode | undefined;
  readonly interactiveLogin?: string | undefined;
  readonly fingerprint?: string | undefined;
  /** The memory that all auxiliary machines may use together, in KiB. */
  readonly auxiliaryRam?: number | undefined;
  readonly machines: readonly Machine[];
}

function parseMachine(manifest: Manifest): Machine {
  const role = optionalValue(manifest, "role");
  return {
    id: requiredValue(manifest, "id", "machine"),
    name: requiredValue(manifest, "name", "machine"),
    summary: requiredValue(manifest, "summary", "machine"),
    role: role === undefined ? undefined : oneOf(["build", "auxiliary"], role, "machine role"),
    ramMinimum: optionalNumber(manifest, "ram-minimum"),
  };
}

/** Throws `ManifestError`. */
export function parseTaskRequest(input: string | Uint8Array): TaskRequest {
  const [header, ...machines] = parseManifestList(input);
  if (!header) throw new ManifestError("task request manifest expected");
  const mode = optionalValue(header, "interactive-mode");
  const request = {
    agent: requiredValue(header, "agent", "task request"),
    toolchainName: requiredValue(header, "toolchain-name", "task request"),
    toolchainVersion: requiredValue(header, "toolchain-version", "task request"),
    interactiveMode: mode === undefined ? undefined : oneOf(INTERACTIVE_MODES, mode, "interactive-mode"),
    interactiveLogin: optionalValue(header, "interactive-login"),
    fingerprint: optionalValue(header, "fingerprint")?.toLowerCase(),
    auxiliaryRam: optionalNumber(header, "auxiliary-ram"),
    machines: machines.map(parseMachine),
  };
  if (machines.length === 0) throw new ManifestError("no task request machines specified");
  return request;
}

export function serializeTaskRequest(request: TaskRequest): string {
  const header = present([
    ["agent", request.agent],
    ["toolchain-name", request.toolchainName],
    ["toolchain-version", request.toolchainVersion],
    ["interactive-mode", request.interactiveMode],
    ["interactive-login", request.interactiveLogin],
    ["fingerprint", request.fingerprint],
    ["auxiliary-ram", request.auxiliaryRam],
  ]);
  const machines = request.machines.map((machine) =>
    present([
      ["id", machine.id],
      ["name", machine.name],
      ["summary", machine.summary],
      ["role", machine.role],
      ["ram-minimum", machine.ramMinimum],
    ]),
  );
  return serializeManifestList([header, ...machines]);
}
