import { setMaxListeners } from "node:events";
import { rename, rm, rmdir } from "node:fs/promises";
import path from "node:path";
import { hasCode, isOutOfSpace, messageOf, unlessMissing } from "../errors/inspect.js";
import { Refusal } from "../errors/refusal.js";
import { UserError } from "../errors/user-error.js";
import { allFinished, flushPath, makeDirectory, renameIfFree } from "../fsops/durable.js";
import type { Log } from "../log/log.js";
import { serializeManifest } from "../manifest/serialize.js";
import { DataDirectory } from "./data-directory.js";
import { Draft } from "./draft.js";
import type { Caller, Handler, HandlerResult } from "./handler.js";
import type { Kind } from "./kind.js";
import { Note } from "./note.js";
import type { Notify } from "./notify.js";
import { type Recovery, recoverAbandoned, recoverRequest, tryEach } from "./recovery.js";
import { OVERRIDES_FILE, REQUEST_FILE, RESULT_FILE, type Result, serializeResult } from "./result.js";
import { type Flight, settle } from "./settle.js";
import { type RequestManifests, readStoredRequest } from "./stored.js";
import type { Turns } from "./turns.js";
import { Workspace } from "./workspace.js";

export interface InboxSettings {
  readonly kind: Kind;
  readonly dataDirectory: string;
  readonly tempDirectory: string;
  readonly handler: Handler | undefined;
  readonly turns: Turns;
  readonly notify: Notify | undefined;
  readonly log: Log;
}

/** One data directory, and the way of a checked request through it: commit, handle, settle, notify. */
export class Inbox implements AsyncDisposable {
  readonly data: DataDirectory;
  private readonly workspace: Workspace;
  private readonly recovery: Recovery;
  private readonly closing = new AbortController();
  private readonly flights = new Set<Promise<unknown>>();
  /** Requests whose settling failed, which recovery tries again. */
  private readonly stranded = new Set<Note>();
  private isRecovered = true;

  constructor(readonly settings: InboxSettings) {
    const { kind, dataDirectory, tempDirectory, notify, log } = settings;
    this.workspace = new Workspace(tempDirectory, dataDirectory);
    this.data = new DataDirectory(dataDirectory, this.workspace, kind.numbersFailures);
    this.recovery = { kind, workspace: this.workspace, data: this.data, notify, log };
    setMaxListeners(0, this.closing.signal);
  }

  /** Call first. It tries a real rename, which alone shows a bind mount or a read-only directory under root. */
  async open(): Promise<void> {
    const { dataDirectory, tempDirectory } = this.settings;
    const probe = this.data.pathOf(`.probe${path.basename(this.workspace.directory)}`);
    try {
      await makeDirectory(dataDirectory);
      await this.workspace.renew();
      await rename(await this.workspace.newDirectory("probe"), probe);
      await rmdir(probe);
    } catch (error) {
      // A server must be able to start on a full disk, to refuse politely and to serve what it has.
      if (isOutOfSpace(error)) return;
      const cause = hasCode(error, "EXDEV") ? "they are on different file systems or mounts" : messageOf(error);
      throw new UserError(`unable to write to ${dataDirectory} through ${tempDirectory}: ${cause}`);
    }
  }

  draft(): Draft {
    return new Draft(this.workspace);
  }

  /** Makes the draft the request `reference`. Resolves when its outcome is on disk, or to `undefined` if one is there. */
  accept(draft: Draft, reference: string, manifests: RequestManifests, caller: Caller): Promise<Result | undefined> {
    const { handler, turns } = this.settings;
    const work = (): Promise<Result | undefined> => this.commit(draft, reference, manifests, caller);
    return this.track(handler ? turns.take(reference, work) : work());
  }

  /** Puts a request that was set aside back, and handles it again. Resolves to `undefined` if its place is taken. */
  async retry(name: string, reference: string, log: Log): Promise<Result | undefined> {
    const directory = this.data.pathOf(reference);
    const manifests = await readStoredRequest(this.data.pathOf(name));
    const note = await Note.write(this.workspace, reference, this.data.pathOf(name));
    if (!(await renameIfFree(this.data.pathOf(name), directory))) return void (await note.remove());
    return this.fly({ note, manifests, log, isOld: true }, async () => {
      await rm(path.join(directory, RESULT_FILE), { force: true });
      await allFinished([flushPath(directory), this.data.flush()]);
    });
  }

  /** Call at the start and then now and again: a lock outlives its crashed owner, and other servers crash too. */
  async recover(): Promise<void> {
    this.isRecovered = false;
    const stranded = [...this.stranded].map((note) => async () => {
      await unlessMissing(recoverRequest(this.recovery, note));
      note.unpin();
      this.stranded.delete(note);
    });
    await tryEach([() => recoverAbandoned(this.recovery), ...stranded]);
    this.isRecovered = true;
  }

  async idle(): Promise<void> {
    while (this.flights.size > 0) await Promise.allSettled(this.flights);
  }

  /** Stops the handlers that still run, and settles their requests. */
  interrupt(): Promise<void> {
    this.closing.abort();
    return this.idle();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.interrupt();
    await this.workspace.close({ keep: this.stranded.size > 0 || !this.isRecovered });
  }

  private async track<T>(flight: Promise<T>): Promise<T> {
    this.flights.add(flight);
    try {
      return await flight;
    } finally {
      this.flights.delete(flight);
    }
  }

  private async commit(
    draft: Draft,
    reference: string,
    manifests: RequestManifests,
    caller: Caller,
  ): Promise<Result | undefined> {
    const { kind, handler, notify } = this.settings;
    if (this.closing.signal.aborted) throw new Refusal(503, "server is stopping", { reference, retryAfter: 10 });
    const queued = { status: 200, message: kind.queued, reference };
    const files = {
      [REQUEST_FILE]: serializeManifest(manifests.request),
      ...(manifests.overrides?.length && { [OVERRIDES_FILE]: serializeManifest(manifests.overrides) }),
      ...(!handler && { [RESULT_FILE]: serializeResult(queued) }),
    };

    // With nothing to do after the rename, no crash can leave the request unsettled.
    if (!handler && !notify) {
      await draft.complete(files);
      if (!(await this.moveIn(draft, reference))) return undefined;
      await this.data.flush().catch(async (error) => {
        await this.data.remove(reference);
        throw error;
      });
      return queued;
    }

    const noted = Note.write(this.workspace, reference, await draft.path());
    let isIn = false;
    try {
      await allFinished([noted, draft.complete(files)]);
      isIn = await this.moveIn(draft, reference);
    } finally {
      if (!isIn) await noted.then((note) => note.remove()).catch(() => undefined);
    }
    if (!isIn) return undefined;
    return this.fly({ note: await noted, manifests, hasResult: !handler, ...caller }, this.data.flush);
  }

  private async moveIn(draft: Draft, reference: string): Promise<boolean> {
    const target = this.data.pathOf(reference);
    if (await draft.moveTo(target)) return true;
    if (await this.data.has(reference)) return false;
    await this.data.removeSimulation(reference);
    return draft.moveTo(target);
  }

  private async fly(flight: Flight, prepare: () => Promise<void>): Promise<Result> {
    try {
      await prepare();
      const result = await this.handle(flight);
      await settle(this.data, this.settings.notify, flight, result);
      return result;
    } catch (error) {
      this.stranded.add(flight.note);
      throw error;
    }
  }

  private async handle({ note, log, origin, isOld }: Flight): Promise<HandlerResult> {
    const { kind, handler } = this.settings;
    const { reference } = note;
    if (!handler) return { status: 200, message: kind.queued, reference };
    const { signal } = this.closing;
    try {
      const result = await handler(this.data.pathOf(reference), {
        log,
        origin,
        signal,
        onStart: (pid) => note.recordHandler(pid),
      });
      return { ...result, reference: result.reference ?? reference };
    } catch (error) {
      log.error(`handler failed: ${messageOf(error)}`);
      if (isOutOfSpace(error) && !isOld) {
        await this.data.remove(reference);
        throw error;
      }
      const cause = signal.aborted ? ": the handler was interrupted; send the request again" : "";
      return { status: 500, message: kind.failed + cause, reference };
    }
  }
}
