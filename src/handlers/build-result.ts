import { randomUUID } from "node:crypto";
import { open, unlink } from "node:fs/promises";
import path from "node:path";
import { Writable } from "node:stream";
import type { LimitFunction } from "p-limit";
import { parseResultRequest } from "../build2/protocol/result.js";
import type { BuildController } from "../builds/controller.js";
import { makeDirectory } from "../fsops/durable.js";
import { pipeBody, readBody, refuseDeclaredSize, type SizeLimit } from "../platform/http/body.js";
import { type Exchange, refuseUnintended } from "../platform/http/exchange.js";
import { send, TEXT_TYPE } from "../platform/http/reply.js";
import { agentCallerOf, parseOrRefuse, refuseUnknown, TOO_LARGE } from "./build-request.js";
import type { RequestParts } from "./parts.js";

const SMALL_BODY_SIZE = 1024 * 1024;

/**
 * Saves a large body to a temporary file, and passes it to `use` once the `largeResults` limiter allows. That way
 * memory does not grow with the number of agents that send large logs at the same time.
 */
async function withLargeBody(
  parts: RequestParts,
  largeResults: LimitFunction,
  exchange: Exchange,
  limit: SizeLimit,
  use: (body: Buffer) => Promise<unknown>,
) {
  refuseDeclaredSize(exchange.request, limit);
  await makeDirectory(parts.config["state-dir"], 0o700);
  const name = path.join(parts.config["state-dir"], `.result-${randomUUID()}`);
  await using writer = await open(name, "wx", 0o600);
  await using reader = await open(name, "r").finally(() => unlink(name));

  const sink = new Writable({
    highWaterMark: SMALL_BODY_SIZE,
    write(chunk: Buffer, _encoding, done) {
      writer.appendFile(chunk).then(() => done(), done);
    },
  });
  await pipeBody(exchange, sink, limit);
  await largeResults(async () => use(await reader.readFile()));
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
  const take = (body: Buffer): Promise<void> =>
    controller.takeResult(parseOrRefuse(parseResultRequest, body, "result request"), caller);

  const limit = { maxSize: parts.config["build-result-request-max-size"], tooLarge: TOO_LARGE };
  if (Number(exchange.request.headers["content-length"]) <= SMALL_BODY_SIZE)
    await take(await readBody(exchange, limit));
  else await withLargeBody(parts, largeResults, exchange, limit, take);
  send(exchange, 200, TEXT_TYPE, "");
}
