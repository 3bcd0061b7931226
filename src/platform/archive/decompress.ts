import { spawn } from "node:child_process";
import { once } from "node:events";
import { pipeline, Readable, Writable } from "node:stream";
import { pipeline as copy } from "node:stream/promises";
import { createGunzip, type Gunzip } from "node:zlib";
import { hasCode } from "../../fsops/system-error.js";
import { findProgram } from "../process/find-program.js";
import { ArchiveError } from "./entry.js";
import { isAllZeros, trailingData } from "./trailing-data.js";

type Chunks = AsyncIterable<Uint8Array>;

const MAGIC_BYTES = 10;
/** Node 20 can decompress only gzip, so these formats are piped through external programs. */
const PROGRAMS = [
  { magic: /^fd377a585a00/, name: "xz", args: ["-dc", "--memlimit=512MiB"] },
  { magic: /^28b52ffd/, name: "zstd", args: ["-dcq"] },
  { magic: /^425a683.(314159265359|177245385090)/, name: "bzip2", args: ["-dc"] },
];

/**
 * Yields the output of `inflater`, and checks that only zeros follow the last gzip member. Node ignores all that comes
 * after a zero there, but the `gzip` program fails on anything else.
 */
async function* inflateWhole(source: Chunks, inflater: Gunzip): Chunks {
  let offered = 0;
  const feeder = new Writable({
    write(chunk: Buffer, _encoding, done) {
      const checkUnread = (): void => {
        offered += chunk.length;
        const unread = chunk.subarray(Math.max(chunk.length - (offered - inflater.bytesWritten), 0));
        done(isAllZeros(unread) ? null : trailingData("gzip stream"));
      };
      if (offered > inflater.bytesWritten) checkUnread();
      else inflater.write(chunk, (error) => (error ? done(error) : checkUnread()));
    },
  });
  const fed = copy(Readable.from(source), feeder);
  fed.then(
    () => inflater.end(),
    (error) => inflater.destroy(error),
  );
  try {
    yield* inflater;
    await fed;
  } finally {
    feeder.destroy();
  }
}

async function* gunzip(source: Chunks, refuseTrailingData: boolean): Chunks {
  const inflater = createGunzip({ chunkSize: 64 * 1024 });
  try {
    if (refuseTrailingData) yield* inflateWhole(source, inflater);
    else yield* pipeline(Readable.from(source), inflater, () => undefined);
  } catch (error) {
    if (hasCode(error, "Z_BUF_ERROR")) throw new ArchiveError("broken", "archive is truncated");
    if (hasCode(error, "Z_DATA_ERROR"))
      throw new ArchiveError("broken", `archive is corrupt: ${(error as Error).message}`);
    throw error;
  }
}

async function* throughProgram(
  name: string,
  args: readonly string[],
  source: Chunks,
  refuseTrailingData: boolean,
): Chunks {
  const program = findProgram(name);
  if (!program) throw new ArchiveError("broken", `archive is compressed with ${name}, which is not installed`);
  const child = spawn(program, args, { env: {} });
  const closed = once(child, "close");
  closed.catch(() => undefined);
  let complaint = "";
  let sourceFailure: unknown;
  child.stderr.on("data", (chunk: Buffer) => {
    complaint = `${complaint}${chunk}`.slice(0, 500);
  });
  pipeline(Readable.from(source), child.stdin, (error) => {
    if (!hasCode(error, "EPIPE", "ECONNRESET", "ERR_STREAM_PREMATURE_CLOSE")) sourceFailure = error;
  });
  try {
    yield* child.stdout;
    const [code] = await closed;
    if (sourceFailure) throw sourceFailure;
    if (code !== 0) {
      const reason = complaint.replaceAll(program, name).trim().split("\n")[0];
      throw new ArchiveError("broken", `archive is corrupt or truncated: ${reason}`);
    }
    // The other programs fail on such data, but bzip2 only warns.
    if (refuseTrailingData && complaint.includes("trailing garbage")) throw trailingData(`${name} stream`);
  } finally {
    child.kill("SIGKILL");
  }
}

/** Decompresses gzip, xz, zstd or bzip2, detected from the first bytes. Other data is passed through unchanged. */
export async function* decompress(source: Chunks, refuseTrailingData = false): Chunks {
  const iterator = source[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < MAGIC_BYTES) {
    const next = await iterator.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  const whole = (async function* () {
    try {
      yield head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  })();
  const magic = head.toString("hex", 0, MAGIC_BYTES);
  const program = PROGRAMS.find((candidate) => candidate.magic.test(magic));
  if (program) yield* throughProgram(program.name, program.args, whole, refuseTrailingData);
  else yield* magic.startsWith("1f8b") ? gunzip(whole, refuseTrailingData) : whole;
}
