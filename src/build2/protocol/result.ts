import { type Manifest, ManifestError, present } from "../../manifest/manifest.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { type Chunks, streamManifestList } from "../../manifest/stream.js";
import { toGraphic } from "../../manifest/text.js";
import { parseSignature } from "./challenge.js";
import { RESULT_STATUSES, type ResultStatus } from "./status.js";
import { oneOf, optionalValue, requiredValue } from "./values.js";

const MAX_OPERATIONS = 100;
/** Everything in a request but its logs is kept in memory, and may have this many characters. */
const MAX_VALUES_LENGTH = 256 * 1024;

export interface OperationResult<Log = string> {
  /** Such as `configure`, `update` or `test`. */
  readonly name: string;
  readonly status: ResultStatus;
  readonly log: Log;
}

export interface BuildResult<Log = string> {
  readonly name: string;
  readonly version: string;
  readonly status: ResultStatus;
  readonly operations: readonly OperationResult<Log>[];
  readonly dependencyChecksum?: string | undefined;
  readonly workerChecksum?: string | undefined;
}

/** The first manifest of a result request, which says who sends it and for which task. */
export interface ResultHeader {
  readonly session: string;
  /** The signed challenge. */
  readonly signature?: Buffer | undefined;
  readonly agentChecksum?: string | undefined;
}

/** The message with which an agent reports how a task ended. */
export interface ResultRequest<Log = string> extends ResultHeader {
  readonly result: BuildResult<Log>;
}

/** Reads a log to its end, and turns it into the form in which it is kept. */
export type LogReader<Log> = (text: AsyncIterable<string> | Iterable<string>) => Promise<Log>;

type Pairs = ReturnType<typeof streamManifestList>;

/** The name is restricted because it becomes a part of the log's URL. */
export const isOperationName = (name: string): boolean => /^\w[\w.+-]{0,99}$/.test(name);

/** Adds a value named `<operation><suffix>`, such as `update-log`, to those of the other operations. */
function addByOperation<Value>(values: Map<string, Value>, name: string, suffix: string, value: Value): void {
  const operation = name.slice(0, -suffix.length);
  if (!isOperationName(operation)) throw new ManifestError(`invalid operation '${operation.slice(0, 40)}'`);
  if (values.has(operation)) throw new ManifestError(`result ${name} redefinition`);
  if (values.size === MAX_OPERATIONS) throw new ManifestError(`more than ${MAX_OPERATIONS} operations`);
  values.set(operation, value);
}

/** Reads the values of one manifest, and tells whether another follows. Logs are passed to `takeLog`, if it is given. */
async function readValues(
  pairs: Pairs,
  takeLog?: (name: string, text: AsyncIterable<string>) => Promise<void>,
): Promise<{ manifest: Manifest; isLast: boolean }> {
  const manifest: [name: string, value: string][] = [];
  let length = 0;
  for (;;) {
    const { done, value: pair } = await pairs.next();
    if (done || pair === "start") return { manifest, isLast: done === true };
    if (takeLog && pair.name.endsWith("-log")) {
      await takeLog(pair.name, pair.value);
      continue;
    }
    let value = "";
    for await (const piece of pair.value) {
      value += piece;
      if (length + pair.name.length + value.length > MAX_VALUES_LENGTH) {
        throw new ManifestError(`the values other than logs exceed ${MAX_VALUES_LENGTH} characters`);
      }
    }
    length += pair.name.length + value.length;
    manifest.push([pair.name, value]);
  }
}

async function readHeader(pairs: Pairs): Promise<ResultHeader> {
  if ((await pairs.next()).done) throw new ManifestError("result request manifest expected");
  const { manifest, isLast } = await readValues(pairs);
  const session = requiredValue(manifest, "session", "result request");
  if (isLast) throw new ManifestError("result manifest expected");
  const challenge = optionalValue(manifest, "challenge");
  return {
    session,
    signature: challenge === undefined ? undefined : parseSignature(challenge),
    agentChecksum: optionalValue(manifest, "agent-checksum"),
  };
}

async function readResult<Log>(pairs: Pairs, readLog: LogReader<Log>): Promise<BuildResult<Log>> {
  const logs = new Map<string, Log>();
  const { manifest, isLast } = await readValues(pairs, async (name, text) =>
    addByOperation(logs, name, "-log", await readLog(text)),
  );
  if (!isLast) throw new ManifestError("single result manifest expected");
  const statuses = new Map<string, string>();
  for (const [name, value] of manifest) if (name.endsWith("-status")) addByOperation(statuses, name, "-status", value);
  const orphan = [...logs.keys()].find((name) => !statuses.has(name));
  if (orphan) throw new ManifestError(`no result ${orphan}-status specified for ${orphan}-log`);

  const result = {
    name: requiredValue(manifest, "name", "result"),
    version: requiredValue(manifest, "version", "result"),
    status: oneOf(RESULT_STATUSES, requiredValue(manifest, "status", "result"), "result status"),
    dependencyChecksum: optionalValue(manifest, "dependency-checksum"),
    workerChecksum: optionalValue(manifest, "worker-checksum"),
  };
  const operations: OperationResult<Log>[] = [];
  for (const [name, text] of statuses) {
    const status = oneOf(RESULT_STATUSES, text, `result ${name}-status`);
    operations.push({ name, status, log: logs.get(name) ?? (await readLog([])) });
  }
  return { ...result, operations };
}

/** Reads a request only as far as the start of its result. Throws `ManifestError` or a `Refusal`. */
export function readResultHeader(chunks: Chunks): Promise<ResultHeader> {
  return readHeader(streamManifestList(chunks));
}

/** Throws `ManifestError` or a `Refusal`. Invalid bytes are replaced, so that one in a log does not lose the result. */
export async function readResultRequest<Log>(chunks: Chunks, readLog: LogReader<Log>): Promise<ResultRequest<Log>> {
  const pairs = streamManifestList(chunks);
  return { ...(await readHeader(pairs)), result: await readResult(pairs, readLog) };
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
