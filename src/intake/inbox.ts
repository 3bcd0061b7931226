import { setMaxListeners } from "node:events";
import { rename, rm, rmdir } from "node:fs/promises";
import path from "node:path";
import { allFinished, flushPath, makeDirectory, renameIfFree } from "../fsops/durable.js";
import { hasCode, isOutOfSpace, unlessMissing } from "../fsops/system-error.js";
import { serializeManifest } from "../manifest/serialize.js";
import { messageOf } from "../platform/errors/message.js";
import { Refusal } from "../platform/errors/refusal.js";
import { UserError } from "../platform/errors/user-error.js";
import type { Log } from "../platform/log/log.js";
import { DataDirectory } from "./data-directory.js";
import type { Handler, HandlerResult, RequestCaller } from "./handler.js";
import type { HandlerLimiter } from "./handler-limiter.js";
import type { RequestKind } from "./kind.js";
import type { Notify } from "./notify.js";
import { type RecoveryContext, recoverAbandoned, recoverRequest, tryEach } from "./recovery.js";
import { RecoveryRecord } from "./recovery-record.js";
import { OVERRIDES_FILE, REQUEST_FILE, RESULT_FILE, type Result, serializeResult } from "./result.js";
import { type CommittedRequest, settle } from "./settle.js";
import { StagedRequest } from "./staged-request.js";
import { StagingArea } from "./staging-area.js";
import { type RequestManifests, readStoredRequest } from "./stored.js";

interface InboxSettings {
  readonly kind: RequestKind;
  readonly dataDirectory: string;
  readonly tempDirectory: string;
  readonly handler: Handler | undefined;
  readonly limiter: HandlerLimiter;
  readonly notify: Notify | undefined;
  readonly log: Log;
}

/**
 * Takes validated requests of one kind through four steps: commit (rename the staged request into the data directory),
 * run the handler, send the notification, and settle (keep, remove or set aside the directory).
 */
export class Inbox implements AsyncDisposable {
  readonly data: DataDirectory;
  private readonly staging: StagingArea;
  private readonly recovery: RecoveryContext;
  private readonly closing = new AbortController();
  private readonly inProgress = new Set<Promise<unknown>>();
  /** Committed requests that an error left unsettled. `recover` tries them again. */
  private readonly unsettled = new Set<RecoveryRecord>();
  private isRecovered = true;

  constructor(readonly settings: InboxSettings) {
    const { kind, dataDirectory, tempDirectory, notify, log } = settings;
    this.staging = new StagingArea(tempDirectory, dataDirectory);
    this.data = new DataDirectory(dataDirectory, this.staging, kind.numbersFailures);
    this.recovery = { kind, staging: this.staging, data: this.data, notify, log };
    setMaxListeners(0, this.closing.signal);
  }

  /**
   * Creates the directories and checks that requests can be renamed from the staging area into the data directory. It
   * tries a real rename, because permission checks miss bind mounts and tell root that anything is writable.
   */
  async open(): Promise<void> {
    const { dataDirectory, tempDirectory } = this.settings;
    const probe = this.data.pathOf(`.probe${path.basename(this.staging.directory)}`);
    try {
      await makeDirectory(dataDirectory);
      await this.staging.ensureExists();
      await rename(await this.staging.newDirectory("probe"), probe);
      await rmdir(probe);
    } catch (error) {
      // The server must start even on a full disk, so that it can serve existing packages and refuse uploads clearly.
      if (isOutOfSpace(error)) return;
      const cause = hasCode(error, "EXDEV") ? "they are on different file systems or mounts" : messageOf(error);
      throw new UserError(`unable to write to ${dataDirectory} through ${tempDirectory}: ${cause}`);
    }
  }

  stage(): StagedRequest {
    return new StagedRequest(this.staging);
  }

  /**
   * Commits a staged request under the name `reference`, and handles and settles it. Resolves to the result once that
   * is on disk, or to `undefined` if a request with that reference already exists.
   */
  accept(
    staged: StagedRequest,
    reference: string,
    manifests: RequestManifests,
    caller: RequestCaller,
  ): Promise<Result | undefined> {
    const { handler, limiter } = this.settings;
    const work = (): Promise<Result | undefined> => this.commit(staged, reference, manifests, caller);
    return this.track(handler ? limiter.run(reference, work) : work());
  }

  /**
   * Renames the failed request `name` back to `reference` and runs the handler again. Resolves to `undefined` if
   * another request has that reference.
   */
  async retry(name: string, reference: string, log: Log): Promise<Result | undefined> {
    const directory = this.data.pathOf(reference);
    const manifests = await readStoredRequest(this.data.pathOf(name));
    const record = await RecoveryRecord.write(this.staging, reference, this.data.pathOf(name));
    if (!(await renameIfFree(this.data.pathOf(name), directory))) return void (await record.remove());
    return this.handleAndSettle({ record, manifests, log, keepOnFullDisk: true }, async () => {
      await rm(path.join(directory, RESULT_FILE), { force: true });
      await allFinished([flushPath(directory), this.data.flush()]);
    });
  }

  /**
   * Settles the requests that crashed processes, or errors in this one, left unfinished. Call it at start-up and then
   * periodically: a crashed process's lock takes time to go stale, and other servers can crash at any time.
   */
  async recover(): Promise<void> {
    this.isRecovered = false;
    const unsettled = [...this.unsettled].map((record) => async () => {
      await unlessMissing(recoverRequest(this.recovery, record));
      record.closeDirectory();
      this.unsettled.delete(record);
    });
    await tryEach([() => recoverAbandoned(this.recovery), ...unsettled]);
    this.isRecovered = true;
  }

  async idle(): Promise<void> {
    while (this.inProgress.size > 0) await Promise.allSettled(this.inProgress);
  }

  /** Stops the running handlers, and waits until their requests are settled. */
  interrupt(): Promise<void> {
    this.closing.abort();
    return this.idle();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.interrupt();
    await this.staging.close({ keep: this.unsettled.size > 0 || !this.isRecovered });
  }

  private async track<T>(committed: Promise<T>): Promise<T> {
    this.inProgress.add(committed);
    try {
      return await committed;
    } finally {
      this.inProgress.delete(committed);
    }
  }

  private async commit(
    staged: StagedRequest,
    reference: string,
    manifests: RequestManifests,
    caller: RequestCaller,
  ): Promise<Result | undefined> {
    const { kind, handler, notify } = this.settings;
    if (this.closing.signal.aborted) throw new Refusal(503, "server is stopping", { reference, retryAfter: 10 });
    const queued = { status: 200, message: kind.queued, reference };
    const files = {
      [REQUEST_FILE]: serializeManifest(manifests.request),
      ...(manifests.overrides?.length && { [OVERRIDES_FILE]: serializeManifest(manifests.overrides) }),
      ...(!handler && { [RESULT_FILE]: serializeResult(queued) }),
    };

    // With no handler and no email, the rename completes the request, so it needs no recovery record.
    if (!handler && !notify) {
      await staged.complete(files);
      if (!(await this.moveIn(staged, reference))) return undefined;
      await this.data.flush().catch(async (error) => {
        await this.data.remove(reference);
        throw error;
      });
      return queued;
    }

    const recorded = RecoveryRecord.write(this.staging, reference, await staged.path());
    let isCommitted = false;
    try {
      await allFinished([recorded, staged.complete(files)]);
      isCommitted = await this.moveIn(staged, reference);
    } finally {
      if (!isCommitted) await recorded.then((record) => record.remove()).catch(() => undefined);
    }
    if (!isCommitted) return undefined;
    return this.handleAndSettle({ record: await recorded, manifests, hasResult: !handler, ...caller }, this.data.flush);
  }

  /** Renames a staged request into the data directory, replacing a finished simulation. `false` means a duplicate. */
  private async moveIn(staged: StagedRequest, reference: string): Promise<boolean> {
    const target = this.data.pathOf(reference);
    if (await staged.moveTo(target)) return true;
    if (await this.data.has(reference)) return false;
    await this.data.removeSimulation(reference);
    return staged.moveTo(target);
  }

  private async handleAndSettle(committed: CommittedRequest, prepare: () => Promise<void>): Promise<Result> {
    try {
      await prepare();
      const result = await this.handle(committed);
      await settle(this.data, this.settings.notify, committed, result);
      return result;
    } catch (error) {
      this.unsettled.add(committed.record);
      throw error;
    }
  }

  private async handle({ record, log, origin, keepOnFullDisk }: CommittedRequest): Promise<HandlerResult> {
    const { kind, handler } = this.settings;
    const { reference } = record;
    if (!handler) return { status: 200, message: kind.queued, reference };
    const { signal } = this.closing;
    try {
      const result = await handler(this.data.pathOf(reference), {
        log,
        origin,
        signal,
        onStart: (pid) => record.recordHandler(pid),
      });
      return { ...result, reference: result.reference ?? reference };
    } catch (error) {
      log.error(`handler failed: ${messageOf(error)}`);
      if (isOutOfSpace(error) && !keepOnFullDisk) {
        await this.data.remove(reference);
        throw error;
      }
      const cause = signal.aborted ? ": the handler was interrupted; send the request again" : "";
      return { status: 500, message: kind.failed + cause, reference };
    }
  }
}
