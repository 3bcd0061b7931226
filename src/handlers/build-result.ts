import { randomUUID } from "node:crypto";
import { open, unlink, writeFile } from "node:fs/promises";
import path from "node:path";
import type { LimitFunction } from "p-limit";
import { readResultHeader, readResultRequest } from "../build2/protocol/result.js";
import { parseSession } from "../build2/protocol/session.js";
import type { BuildController } from "../builds/controller.js";
import { checkResultFits } from "../builds/results.js";
import { makeDirectory } from "../fsops/durable.js";
import { ManifestError } from "../manifest/manifest.js";
import type { Chunks } from "../manifest/stream.js";
import { openBody } from "../platform/http/body.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { agentCallerOf, parseOrRefuse, refuseUnknown, TOO_LARGE } from "./build-request.js";
import type { RequestParts } from "./parts.js";

const SMALL_BODY_SIZE = 1024 * 1024;

/** A request body whose start is kept in memory, so that it can be read twice. */
class RewindableBody {
  private readonly kept: Buffer[] = [];
  private keptSize = 0;

  constructor(private readonly rest: AsyncIterableIterator<Buffer>) {}

  /** Whether more than `SMALL_BODY_SIZE` bytes have been read. */
  get isLarge(): boolean {
    return this.keptSize > SMALL_BODY_SIZE;
  }

  /** Reads on, until the body ends or proves to be large. */
  async *readStart(): AsyncGenerator<Buffer> {
    while (!this.isLarge) {
      const next = await this.rest.next();
      if (next.done) return;
      this.kept.push(next.value);
      this.keptSize += next.value.length;
      yield next.value;
    }
  }

  async *readAll(): AsyncGenerator<Buffer> {
    yield* this.kept.splice(0);
    yield* this.rest;
  }
}

async function skip(stream: AsyncIterable<unknown> | Iterable<unknown>): Promise<void> {
  for await (const _skipped of stream);
}

async function* headerChunks(body: RewindableBody): AsyncGenerator<Buffer> {
  yield* body.readStart();
  if (body.isLarge) throw new ManifestError(`result manifest expected within ${SMALL_BODY_SIZE} bytes`);
}

/** Saves `chunks` to a file that has no name, and so cannot be left behind, and lets `use` read them from there. */
async function viaFile(directory: string, chunks: Chunks, use: (saved: Chunks) => Promise<void>): Promise<void> {
  await makeDirectory(directory, 0o700);
  const name = path.join(directory, `.result-${randomUUID()}`);
  await using file = await open(name, "wx+", 0o600);
  await unlink(name);
  await writeFile(file, chunks);
  const saved = file.createReadStream({ start: 0 });
  await use(saved).finally(() => saved.destroy());
}

/** Handles `?build-result`, with which an agent sends the result of a task. */
export async function buildResult(
  parts: RequestParts,
  controller: BuildController,
  largeResults: LimitFunction,
  exchange: Exchange,
): Promise<void> {
  refuseUnintended(exchange);
  refuseUnknown(exchange.query, ["build-result"]);
  const caller = agentCallerOf(parts, exchange);
  const stream = openBody(exchange, { maxSize: parts.config["build-result-request-max-size"], tooLarge: TOO_LARGE });
  const body = new RewindableBody(stream[Symbol.asyncIterator]());

  await parseOrRefuse("result request", async () => {
    // 1. Check the session and the signature, which come before the logs.
    const header = await readResultHeader(headerChunks(body));
    const session = parseSession(header.session, caller.tenant);
    const packLog = await controller.admitResult(session, header, caller);
    await skip(body.readStart());

    // 2. Drop an unwanted result. A small one is still checked, to tell the author of an agent about mistakes.
    if (!packLog) {
      if (body.isLarge) return skip(body.readAll());
      return checkResultFits(session, (await readResultRequest(body.readAll(), skip)).result);
    }

    // 3. Compress the logs and store the result. Large results wait on disk and take turns, so that memory does not
    // grow with the number of agents that send one at the same time.
    const take = async (chunks: Chunks): Promise<void> =>
      controller.takeResult(session, await readResultRequest(chunks, packLog), caller);
    if (!body.isLarge) return take(body.readAll());
    return viaFile(parts.config["state-dir"], body.readAll(), (saved) => largeResults(take, saved));
  }).finally(() => stream.destroy(new Error("the request has been answered")));
  send(exchange, 200, TEXT_TYPE, "");
}
