import { type Manifest, ManifestError, present } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { toGraphic } from "../../manifest/text.js";
import { parseSignature } from "./challenge.js";
import { RESULT_STATUSES, type ResultStatus } from "./status.js";
import { oneOf, optionalValue, requiredValue } from "./values.js";

const MAX_OPERATIONS = 100;

export interface OperationResult {
  /** Such as `configure`, `update` or `test`. */
  readonly name: string;
  readonly status: ResultStatus;
  readonly log: string;
}

export interface BuildResult {
  readonly name: string;
  readonly version: string;
  readonly status: ResultStatus;
  readonly operations: readonly OperationResult[];
  readonly dependencyChecksum?: string | undefined;
  readonly workerChecksum?: string | undefined;
}

/** The message with which an agent reports how a task ended. */
export interface ResultRequest {
  readonly session: string;
  /** The signed challenge. */
  readonly signature?: Buffer | undefined;
  readonly agentChecksum?: string | undefined;
  readonly result: BuildResult;
}

/** Collects the values named `<operation><suffix>`, such as `update-log`, keyed by operation. */
function byOperation(manifest: Manifest, suffix: string): Map<string, string> {
  const values = new Map<string, string>();
  for (const [name, value] of manifest.filter(([name]) => name.endsWith(suffix))) {
    const operation = name.slice(0, -suffix.length);
    // The name is restricted because it becomes a part of the log's URL.
    if (!/^\w[\w.+-]{0,99}$/.test(operation)) throw new ManifestError(`invalid operation '${operation.slice(0, 40)}'`);
    if (values.has(operation)) throw new ManifestError(`result ${name} redefinition`);
    values.set(operation, value);
  }
  if (values.size > MAX_OPERATIONS) throw new ManifestError(`more than ${MAX_OPERATIONS} operations`);
  return values;
}

function parseResult(manifest: Manifest): BuildResult {
  const statuses = byOperation(manifest, "-status");
  const logs = byOperation(manifest, "-log");
  const orphan = [...logs.keys()].find((name) => !statuses.has(name));
  if (orphan) throw new ManifestError(`no result ${orphan}-status specified for ${orphan}-log`);
  return {
    name: requiredValue(manifest, "name", "result"),
    version: requiredValue(manifest, "version", "result"),
    status: oneOf(RESULT_STATUSES, requiredValue(manifest, "status", "result"), "result status"),
    operations: [...statuses].map(([name, status]) => ({
      name,
      status: oneOf(RESULT_STATUSES, status, `result ${name}-status`),
      log: logs.get(name) ?? "",
    })),
    dependencyChecksum: optionalValue(manifest, "dependency-checksum"),
    workerChecksum: optionalValue(manifest, "worker-checksum"),
  };
}

/** Throws `ManifestError` or a `Refusal`. Invalid bytes are replaced, so that one in a log does not lose the result. */
export function parseResultRequest(input: string | Uint8Array): ResultRequest {
  const text = toGraphic(input).replace(/^\ufffd(?=:)/, "");
  const [header, result, extra] = parseManifestList(text);
  if (!header) throw new ManifestError("result request manifest expected");
  const session = requiredValue(header, "session", "result request");
  if (!result) throw new ManifestError("result manifest expected");
  if (extra) throw new ManifestError("single result manifest expected");
  const challenge = optionalValue(header, "challenge");
  return {
    session,
    signature: challenge === undefined ? undefined : parseSignature(challenge),
    agentChecksum: optionalValue(header, "agent-checksum"),
    result: parseResult(result),
  };
}

export function serializeResultRequest({ session, signature, agentChecksum, result }: ResultRequest): string {
  const header = present([
    ["session", session],
    ["challenge", signature?.toString("base64").replace(/.{76}(?=.)/g, "$&\n")],
    ["agent-checksum", agentChecksum],
  ]);
  const body = present([
    ["name", result.name],
    ["version", result.version],
    ["status", result.status],
    ...result.operations.map(({ name, status }) => [`${name}-status`, status] as const),
    ...result.operations.map(({ name, log }) => [`${name}-log`, toGraphic(log)] as const),
    ["dependency-checksum", result.dependencyChecksum],
    ["worker-checksum", result.workerChecksum],
  ]);
  return serializeManifestList([header, body], { longLines: true });
}
