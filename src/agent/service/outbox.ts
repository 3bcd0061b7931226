import { readdir, readFile, rm } from "node:fs/promises";
import path from "node:path";
import { type ResultRequest, serializeResultRequest } from "../../build2/protocol/result.js";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { type ControllerClient, RequestFailure } from "./client.js";
import { type RetryPolicy, withRetries } from "./retry.js";

/** How much of each log is sent to a controller that found the whole result too large. */
const SHORT_LOG_CHARACTERS = 8192;

/** A build result that is waiting to be sent, with the controller's URL to send it to. */
interface PendingResult extends Omit<ResultRequest, "signature"> {
  readonly url: string;
  /** The signed challenge, in base64. */
  readonly signature: string | undefined;
}

function shortened(pending: PendingResult): PendingResult {
  const cut = (log: string): string =>
    log.length > SHORT_LOG_CHARACTERS
      ? `[the start was too much for the server]\n${log.slice(-SHORT_LOG_CHARACTERS)}`
      : log;
  const operations = pending.result.operations.map((operation) => ({ ...operation, log: cut(operation.log) }));
  return { ...pending, result: { ...pending.result, operations } };
}

/** Keeps each result on disk until its controller has accepted it, so that none is lost if the agent stops. */
export class Outbox {
  constructor(
    private readonly directory: string,
    private readonly client: ControllerClient,
    private readonly retryPolicy: RetryPolicy,
    /** Aborting cancels a request that is in progress. */
    private readonly giveUp: AbortSignal,
  ) {}

  /** Creates the directory and returns the results that an earlier run left unsent, by id. */
  async open(log: Log): Promise<Map<string, PendingResult>> {
    await makeDirectory(this.directory, 0o700);
    const unsent = new Map<string, PendingResult>();
    for (const id of (await readdir(this.directory)).filter((name) => !name.startsWith("."))) {
      try {
        const { version, letter }: { version: number; letter: PendingResult } = JSON.parse(
          await readFile(this.fileOf(id), "utf8"),
        );
        if (version !== 1) throw new Error(`unknown format ${version}`);
        unsent.set(id, letter);
      } catch (error) {
        log.warning(`${this.fileOf(id)} is not a result: ${messageOf(error)}`);
      }
    }
    return unsent;
  }

  /**
   * Saves the result to send for this build if the agent dies. A failure to save, as on a full disk, is only logged.
   */
  async keep(id: string, pending: PendingResult, log: Log): Promise<void> {
    await replaceFile(this.fileOf(id), JSON.stringify({ version: 1, letter: pending }), { mode: 0o600 }).catch(
      (error) => log.warning(`unable to save the result: ${messageOf(error)}`),
    );
  }

  async deliver(id: string, pending: PendingResult, log: Log): Promise<void> {
    try {
      await this.send(pending, log).catch((error) => {
        if (!(error instanceof RequestFailure && error.status === 413)) throw error;
        log.warning(`${error.message}; sending shorter logs`);
        return this.send(shortened(pending), log);
      });
    } catch (error) {
      const isKept = error instanceof RequestFailure && error.isTransient;
      log.error(`the result was not taken${isKept ? ", and is kept for the next start" : ""}: ${messageOf(error)}`);
      if (isKept) return;
    }
    await rm(this.fileOf(id), { force: true });
  }

  private send({ url, signature, ...request }: PendingResult, log: Log): Promise<void> {
    const body = serializeResultRequest({
      ...request,
      signature: signature ? Buffer.from(signature, "base64") : undefined,
    });
    return withRetries(() => this.client.sendResult(url, body, this.giveUp), this.retryPolicy, log);
  }

  private fileOf(id: string): string {
    return path.join(this.directory, id);
  }
}
