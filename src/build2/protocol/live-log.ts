import { type Manifest, ManifestError, present, valueOf } from "../../manifest/manifest.js";
import { parseManifestList } from "../../manifest/parse.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { parseSignature } from "./challenge.js";
import { isOperationName, type ResultHeader } from "./result.js";
import { optionalValue, requiredValue } from "./values.js";

// The request in which an agent sends a running build's output. It is our addition to upstream's protocol.

/** Announces the request. It is a header of the task response, so that the manifests stay as stock agents know them. */
export const LOG_HEADER = "brep-log-url";

/** The most bytes of text in one piece. */
export const MAX_PIECE_SIZE = 16 * 1024;
export const MAX_PIECES_A_REQUEST = 16;
export const MAX_STEP_LENGTH = 200;

/** Consecutive lines from one step of a build. */
export interface LogPiece {
  /** The pieces of a session are numbered from 1. A missing number means that output was left out. */
  readonly position: number;
  readonly operation: string;
  /** What the agent is doing within the operation. It may be empty. */
  readonly step: string;
  /** The number of the first line within the operation's log, from 1. */
  readonly line: number;
  /** Whole lines, each with its newline. It is empty if the piece only announces its step. */
  readonly text: string;
}

export interface LogRequest extends Pick<ResultHeader, "session" | "signature"> {
  readonly pieces: readonly LogPiece[];
}

export function serializeLogRequest({ session, signature, pieces }: LogRequest): string {
  const header = present([
    ["session", session],
    ["challenge", signature?.toString("base64")],
  ]);
  const manifests = pieces.map(
    ({ position, operation, step, line, text }): Manifest => [
      ["position", String(position)],
      ["operation", operation],
      ["step", step],
      ["line", String(line)],
      ["log", text],
    ],
  );
  return serializeManifestList([header, ...manifests], { longLines: true });
}

function ordinal(manifest: Manifest, name: string): number {
  const value = requiredValue(manifest, name, "piece");
  if (!/^[1-9]\d{0,14}$/.test(value)) throw new ManifestError(`invalid ${name}: a number from 1 is expected`);
  return Number(value);
}

function parsePiece(manifest: Manifest): LogPiece {
  const operation = requiredValue(manifest, "operation", "piece");
  if (!isOperationName(operation)) throw new ManifestError(`invalid operation '${operation.slice(0, 40)}'`);
  const step = valueOf(manifest, "step") ?? "";
  if (step.length > MAX_STEP_LENGTH || step.includes("\n")) {
    throw new ManifestError(`invalid step: one line of at most ${MAX_STEP_LENGTH} characters is expected`);
  }
  const log = valueOf(manifest, "log") ?? "";
  if (Buffer.byteLength(log) > MAX_PIECE_SIZE) throw new ManifestError(`a log exceeds ${MAX_PIECE_SIZE} bytes`);
  const text = log === "" || log.endsWith("\n") ? log : `${log}\n`;
  return { position: ordinal(manifest, "position"), operation, step, line: ordinal(manifest, "line"), text };
}

/** Throws `ManifestError` or a `Refusal`. */
export function parseLogRequest(input: Uint8Array): LogRequest {
  const [header = [], ...pieces] = parseManifestList(input);
  const session = requiredValue(header, "session", "log request");
  if (pieces.length > MAX_PIECES_A_REQUEST) throw new ManifestError(`more than ${MAX_PIECES_A_REQUEST} pieces`);
  const challenge = optionalValue(header, "challenge");
  const signature = challenge === undefined ? undefined : parseSignature(challenge);
  return { session, signature, pieces: pieces.map(parsePiece) };
}
