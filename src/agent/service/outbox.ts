import { readdir, readFile, rm } from "node:fs/promises";
import path from "node:path";
import { type ResultRequest, serializeResultRequest } from "../../build2/protocol/result.js";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { type Client, RequestFailure } from "./client.js";
import { type Patience, withRetries } from "./retry.js";

/** How much of each log is sent to a controller that found the whole result too large. */
const SHORT_LOG_CHARACTERS = 8192;

/** A result and where it is to go. */
export interface Letter extends Omit<ResultRequest, "signature"> {
  readonly url: string;
  /** The signed challenge, in base64. */
  readonly signature: string | undefined;
}

function shortened(letter: Letter): Letter {
  const cut = (log: string): string =>
    log.length > SHORT_LOG_CHARACTERS
      ? `[the start was too much for the server]\n${log.slice(-SHORT_LOG_CHARACTERS)}`
      : log;
  const operations = letter.result.operations.map((operation) => ({ ...operation, log: cut(operation.log) }));
  return { ...letter, result: { ...letter.result, operations } };
}

/** Keeps each result on disk until a controller has taken it, so that none is lost with the agent. */
export class Outbox {
  constructor(
    private readonly directory: string,
    private readonly client: Client,
    private readonly patience: Patience,
    /** Ends a request that is under way. */
    private readonly giveUp: AbortSignal,
  ) {}

  /** What an earlier run left, by id. */
  async open(log: Log): Promise<Map<string, Letter>> {
    await makeDirectory(this.directory, 0o700);
    const letters = new Map<string, Letter>();
    for (const id of (await readdir(this.directory)).filter((name) => !name.startsWith("."))) {
      try {
        const { version, letter }: { version: number; letter: Letter } = JSON.parse(
          await readFile(this.fileOf(id), "utf8"),
        );
        if (version !== 1) throw new Error(`unknown format ${version}`);
        letters.set(id, letter);
      } catch (error) {
        log.warning(`${this.fileOf(id)} is not a result: ${messageOf(error)}`);
      }
    }
    return letters;
  }

  /** Replaces what would be sent for this build if the agent ended now. A full disk costs only that safety. */
  async keep(id: string, letter: Letter, log: Log): Promise<void> {
    await replaceFile(this.fileOf(id), JSON.stringify({ version: 1, letter }), { mode: 0o600 }).catch((error) =>
      log.warning(`unable to save the result: ${messageOf(error)}`),
    );
  }

  async deliver(id: string, letter: Letter, log: Log): Promise<void> {
    try {
      await this.send(letter, log).catch((error) => {
        if (!(error instanceof RequestFailure && error.status === 413)) throw error;
        log.warning(`${error.message}; sending shorter logs`);
        return this.send(shortened(letter), log);
      });
    } catch (error) {
      const isKept = error instanceof RequestFailure && error.isPassing;
      log.error(`the result was not taken${isKept ? ", and is kept for the next start" : ""}: ${messageOf(error)}`);
      if (isKept) return;
    }
    await rm(this.fileOf(id), { force: true });
  }

  private send({ url, signature, ...request }: Letter, log: Log): Promise<void> {
    const body = serializeResultRequest({
      ...request,
      signature: signature ? Buffer.from(signature, "base64") : undefined,
    });
    return withRetries(() => this.client.sendResult(url, body, this.giveUp), this.patience, log);
  }

  private fileOf(id: string): string {
    return path.join(this.directory, id);
  }
}
