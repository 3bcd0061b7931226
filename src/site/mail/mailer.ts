import { randomUUID } from "node:crypto";
import { readdir, readFile, rename, rm, stat } from "node:fs/promises";
import path from "node:path";
import { makeDirectory, replaceFile } from "../../fsops/durable.js";
import { tryLock } from "../../fsops/lock.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import type { Message } from "./message.js";
import { type DeliverySettings, deliver, Undeliverable } from "./transport.js";

const FIRST_RETRY_SECONDS = 2;
const LAST_RETRY_SECONDS = 600;
/** The longest that a new message waits for its first attempt while older messages keep failing. */
const NEW_MAIL_SECONDS = 5;
/** Temporary files in the spool that are older than this were left by a crash, and are removed. */
const ABANDONED_MILLISECONDS = 60_000;
/** How often to check the spool for mail that a command or another server has put there. */
const SCAN_SECONDS = 30;
/**
 * After this many failures in a row, the mail system is taken to be down, and other messages wait for the next round.
 */
const FAILURES_PER_ROUND = 3;

interface SpooledMessage extends Message {
  readonly format: 1;
  readonly reference?: string | undefined;
}

/**
 * Sends mail through a spool directory, where each message stays as a file until it is delivered. A crash loses no
 * message, but can cause one to be sent twice.
 */
export class Mailer {
  private readonly stopping = new AbortController();
  private readonly failures = new Map<string, number>();
  private isStarted = false;
  private isSending = false;
  private hasNewMail = false;
  private retrySeconds = FIRST_RETRY_SECONDS;
  private timer: NodeJS.Timeout | undefined;
  private due = 0;

  constructor(
    private readonly spool: string,
    private readonly settings: DeliverySettings,
    private readonly log: Log,
  ) {}

  /** Saves a message for later delivery. It logs errors and never rejects, so that mail cannot make a request fail. */
  async send(message: Message, log: Log = this.log): Promise<void> {
    const spooled: SpooledMessage = { format: 1, reference: log.reference, ...message };
    try {
      await makeDirectory(this.spool, 0o700);
      await replaceFile(path.join(this.spool, `${Date.now()}-${randomUUID()}.json`), JSON.stringify(spooled));
    } catch (error) {
      log.error(`unable to spool the mail '${message.subject}': ${messageOf(error)}`);
      return;
    }
    this.hasNewMail = true;
    const seconds = this.retrySeconds === FIRST_RETRY_SECONDS ? 0 : NEW_MAIL_SECONDS;
    if (this.isStarted && !this.isSending && performance.now() + seconds * 1000 < this.due) this.schedule(seconds);
  }

  /** Starts delivering. A process that does not call this only spools its mail, and a running server sends it. */
  start(): void {
    this.isStarted = true;
    this.schedule(0);
  }

  stop(): void {
    this.stopping.abort();
    clearTimeout(this.timer);
  }

  /** The file names of the messages that wait, oldest first. */
  async waiting(): Promise<string[]> {
    const names = (await unlessMissing(readdir(this.spool))) ?? [];
    return names.filter((name) => name.endsWith(".json")).sort();
  }

  private async removeAbandoned(): Promise<void> {
    for (const name of (await unlessMissing(readdir(this.spool))) ?? []) {
      const file = path.join(this.spool, name);
      const stats = name.startsWith(".draft-") ? await unlessMissing(stat(file)) : undefined;
      if (stats && Date.now() - stats.mtimeMs > ABANDONED_MILLISECONDS) await rm(file, { force: true });
    }
  }

  private schedule(seconds: number): void {
    this.due = performance.now() + seconds * 1000;
    clearTimeout(this.timer);
    if (!this.stopping.signal.aborted) this.timer = setTimeout(() => this.round(), seconds * 1000).unref();
  }

  private async round(): Promise<void> {
    this.isSending = true;
    this.hasNewMail = false;
    const outcome = await this.deliverWaiting().catch((error) => {
      this.log.error(`unable to work on the mail spool: ${messageOf(error)}`);
      return "failed";
    });
    this.isSending = false;
    if (outcome === "failed") {
      this.schedule(this.hasNewMail ? Math.min(this.retrySeconds, NEW_MAIL_SECONDS) : this.retrySeconds);
      this.retrySeconds = Math.min(this.retrySeconds * 2, LAST_RETRY_SECONDS);
      return;
    }
    // Any success resets the retry delay, so that one undeliverable message does not slow down the others.
    this.retrySeconds = FIRST_RETRY_SECONDS;
    this.schedule(outcome === "locked" ? FIRST_RETRY_SECONDS : this.hasNewMail ? 0 : SCAN_SECONDS);
  }

  private async deliverWaiting(): Promise<"sent" | "failed" | "locked"> {
    await this.removeAbandoned();
    if ((await this.waiting()).length === 0) return "sent";
    await using lock = await tryLock(this.spool);
    if (!lock) return "locked";

    const failuresOf = (name: string): number => this.failures.get(name) ?? 0;
    let hasSent = false;
    let failuresInRow = 0;
    for (const name of (await this.waiting()).sort((a, b) => failuresOf(a) - failuresOf(b))) {
      if (this.stopping.signal.aborted || !lock.isHeld || failuresInRow === FAILURES_PER_ROUND) break;
      if (await this.deliverOne(name)) {
        this.failures.delete(name);
        hasSent = true;
        failuresInRow = 0;
      } else {
        this.failures.set(name, failuresOf(name) + 1);
        failuresInRow++;
      }
    }
    return hasSent || failuresInRow === 0 ? "sent" : "failed";
  }

  /**
   * Tries to deliver a message. Resolves to `true` if it was sent or rejected for good, and `false` if it must be
   * retried.
   */
  private async deliverOne(name: string): Promise<boolean> {
    const file = path.join(this.spool, name);
    const log = this.log.about();
    try {
      const message: SpooledMessage = JSON.parse(await readFile(file, "utf8"));
      log.reference = message.reference;
      await deliver(this.settings, message, this.stopping.signal);
      await rm(file, { force: true });
      return true;
    } catch (error) {
      if (!(error instanceof Undeliverable || error instanceof SyntaxError)) {
        log.warning(`mail not sent, and will be tried again: ${messageOf(error)}`);
        return false;
      }
      await rename(file, `${file}.rejected`);
      log.error(`mail refused, and kept as ${file}.rejected: ${messageOf(error)}`);
      return true;
    }
  }
}
