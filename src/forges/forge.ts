import type { IncomingHttpHeaders } from "node:http";
import type { BuildKey } from "../build2/protocol/session.js";
import type { Config } from "../config/config.js";
import type { Problem } from "../config/problem.js";
import type { Parameter } from "../platform/http/parameters.js";
import type { Log } from "../platform/log/log.js";
import type { Report } from "./report.js";

// What the core and the adapter of a forge say to each other. A *head* is a branch, a tag or a pull request. A *run* is
// the building of one commit of one repository, and all heads that are at that commit share it. `Data` and `State`
// are the adapter's own, and are stored as JSON.

export interface ForgeRepository<Data = unknown> {
  /** Identifies the repository on its forge, even after a rename. A run's `service-id` is `ID:COMMIT`. */
  readonly id: string;
  /** Keeps runs apart if the site has several identities on one forge, as with several GitHub Apps. */
  readonly account?: string;
  /** The HTTP or HTTPS clone URL, ending in `.git`. The forge's credentials are sent there. */
  readonly url: string;
  /** Whether a build with warnings fails the commit. */
  readonly warningsFail: boolean;
  readonly data: Data;
}

/** Says that a head may have changed. Events can come late, so `Forge.resolve` then asks where the head is now. */
export interface HeadEvent<Data = unknown> {
  readonly kind: "head";
  readonly repository: ForgeRepository<Data>;
  /** A full reference, such as `refs/heads/main`, `refs/tags/v1.0.0` or `refs/pull/7/head`. */
  readonly ref: string;
  /** The commit that the webhook named. It is absent if the head was deleted or closed. */
  readonly commit?: string | undefined;
  /** Who pushed. A tag that is published names them as its author. */
  readonly sender?: { readonly name: string; readonly email: string } | undefined;
}

/** Asks to build a commit again: one build, or else all of them in a new tenant. */
export interface RerunEvent<Data = unknown> {
  readonly kind: "rerun";
  readonly repository: Pick<ForgeRepository, "id" | "account">;
  readonly commit: string;
  /** If this build cannot be repeated, as when its tenant is archived, all are. */
  readonly build?: Omit<BuildKey, "tenant"> | undefined;
  /** For a request that anyone may be able to send: it is dropped within `build-forced-rebuild-timeout` of the last. */
  readonly isThrottled?: boolean;
  /** Takes this event's place if the run has been removed. */
  readonly otherwise?: HeadEvent<Data> | undefined;
}

export type ForgeEvent<Data = unknown> = HeadEvent<Data> | RerunEvent<Data>;

/** What a run builds. */
export interface RunSource {
  /** The reference and commit to fetch. For a test merge, this is not the commit that gets the report. */
  readonly ref: string;
  readonly commit: string;
  /** For a test merge, the branch that it merges into. */
  readonly base?: string;
  /** Whether reading the repository takes credentials. */
  readonly isPrivate: boolean;
  /** Whether the code comes from a fork. */
  readonly isUntrusted: boolean;
}

/** Where a head is now. `commit` is the one that gets the report. */
export type Resolution =
  | { readonly kind: "build"; readonly commit: string; readonly source: RunSource }
  /** The commit fails with this reason, unless it has a run already. */
  | { readonly kind: "refuse"; readonly commit: string; readonly reason: string }
  /** The head is deleted or closed. Its run is canceled unless another head shares it. */
  | { readonly kind: "gone" }
  /** Nothing changes. */
  | { readonly kind: "ignore" };

/** A request to `?ci-NAME`. */
export interface Webhook {
  readonly method: string;
  readonly headers: IncomingHttpHeaders;
  readonly query: readonly Parameter[];
  /** Reads the body, of up to 25 MiB. */
  body(): Promise<Buffer>;
  /** For a link that a person follows: refuses prefetches, and asks for a `control` token where the site wants one. */
  authorizePerson(): Promise<void>;
  /** Finds the repositories with this `id` that have a run of the commit, one for each account. */
  findRuns(id: string, commit: string): Promise<ForgeRepository[]>;
}

export interface Delivery<Data = unknown> {
  /** The forge's name for this delivery. A second delivery of that name is acknowledged and dropped. */
  readonly id?: string | undefined;
  readonly events: readonly ForgeEvent<Data>[];
  /** The text of the reply, if it is not to be the usual one. */
  readonly reply?: string;
}

export interface ForgeCall {
  readonly log: Log;
  /** Aborts when the server stops. */
  readonly signal: AbortSignal;
}

/** What the adapter has stored about a run. It outlasts re-runs, and is `undefined` at first. */
export interface ReportMemory<State> {
  readonly state: State | undefined;
  /** Stores the state durably. It can be called several times during one report. */
  save(state: State): Promise<void>;
}

/**
 * The adapter of one forge. If `resolve` or `report` throws, it is called again after a growing pause, which
 * `TryLater` can set. After `GiveUp` or three days, an event is dropped, and a report is tried only rarely.
 * No error's message may hold a credential.
 */
export interface Forge<Data = unknown, State = unknown> {
  /** Verifies and parses a webhook without calling the forge. Throws a `Refusal` if it is not genuine or not valid. */
  receive(webhook: Webhook): Promise<Delivery<Data>>;
  /** Asks the forge where a head is now. `tries` counts the earlier calls for this event. */
  resolve(event: HeadEvent<Data>, call: ForgeCall & { readonly tries: number }): Promise<Resolution>;
  /** The login for reading a private repository. It is asked for at each fetch, and never stored or given to agents. */
  credentials(repository: ForgeRepository<Data>, call: ForgeCall): Promise<{ user: string; password: string }>;
  /**
   * Makes the forge show this state of a run. It is never called twice at once for one run. It is also called when
   * nothing has changed, so it must compare with its memory.
   */
  report(report: Report<Data>, memory: ReportMemory<State>, call: ForgeCall): Promise<void>;
  /** Tries the credentials, for `brep check`. */
  probe(): Promise<Problem[]>;
}

/** The exports of an adapter's module. */
export interface ForgeModule {
  /** Finds the problems that keep a server from starting, such as unreadable files. It must not call the forge. */
  check(config: Config): Problem[] | Promise<Problem[]>;
  /** It is called only if `check` has found no error. */
  create(config: Config): Forge | Promise<Forge>;
}

/** Asks to be called again at a time, as when a rate limit is used up or the forge has no answer yet. */
export class TryLater extends Error {
  override readonly name = "TryLater";

  constructor(
    message: string,
    /** Milliseconds since 1970. */
    readonly at: number,
  ) {
    super(message);
  }
}

/** Says that another try would fail too, as when the repository is gone. */
export class GiveUp extends Error {
  override readonly name = "GiveUp";
}
