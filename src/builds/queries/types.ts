import type { Readable } from "node:stream";
import type { BuildKey } from "../../build2/protocol/session.js";
import type { ResultStatus, Status } from "../../build2/protocol/status.js";

// What pages and commands can ask about builds. Times are milliseconds since 1970.

export interface Slice {
  readonly offset: number;
  readonly limit: number;
}

export interface Listing<Item> {
  readonly total: number;
  readonly items: readonly Item[];
}

export interface TenantInfo {
  /** Empty for the published packages, which have no single repository. */
  readonly id: string;
  readonly repositoryUrl: string | undefined;
  /** The git commit that its packages were read from, if that is the same for all. */
  readonly commit: string | undefined;
  readonly createdAt: number;
  /** The breakpoint of an interactive request. */
  readonly interactive: string | undefined;
  /** Left out of the listings that span tenants. */
  readonly isPrivate: boolean;
  /** No more tasks are handed out. `interactive`: its one task has been. */
  readonly archived:
    | { readonly at: number; readonly cause: "canceled" | "expired" | "interactive"; readonly reason?: string }
    | undefined;
}

/** `canceled`: never built, and its tenant is archived. */
export type BuildState = "queued" | "building" | "built" | "canceled";

/** A build, or the place of one that has not begun. Its toolchain is empty until an agent for it has asked for work. */
export interface BuildInfo extends BuildKey {
  readonly state: BuildState;
  /** Of the last result, which stays during a rebuild. */
  readonly status: Status | undefined;
  /** A forced rebuild waits or runs. */
  readonly isForced: boolean;
  readonly isArchived: boolean;
  /** When it was queued, began or ended. */
  readonly changedAt: number;
  /** Of the running build, else of the last result. */
  readonly machine: MachineInfo | undefined;
  /** How to enter a running interactive build. */
  readonly login: string | undefined;
  readonly result: ResultInfo | undefined;
}

export interface MachineInfo {
  readonly name: string;
  readonly summary: string;
}

export interface ResultInfo {
  readonly finishedAt: number;
  /** Milliseconds from the task to its result. */
  readonly duration: number;
  readonly machine: MachineInfo;
  readonly auxiliaryMachines: readonly MachineInfo[];
  /** `size` is the log's, in bytes. */
  readonly operations: readonly { readonly name: string; readonly status: ResultStatus; readonly size: number }[];
}

export interface BuildLogs {
  readonly build: BuildInfo & { readonly result: ResultInfo };
  /** The UTF-8 log of one of the operations that were asked for. Each call starts from its beginning. */
  read(operation: string): Readable;
}

/** `warning` to `abnormal` mean that status or a worse one; `pending` means forced. */
export type ResultFilter = "unbuilt" | "pending" | "building" | Status;

/** Names take `*`, `?` and sets such as `[a-c]`, and a leading `!` negates. What is absent, empty or `*` matches all. */
export interface BuildFilter {
  /** Absent: every tenant that is not private. */
  readonly tenant?: string | undefined;
  readonly name?: string | undefined;
  readonly version?: string | undefined;
  /** `NAME-VERSION`. */
  readonly toolchain?: string | undefined;
  readonly target?: string | undefined;
  /** Configurations of class `hidden` are listed only when named exactly. */
  readonly targetConfig?: string | undefined;
  readonly packageConfig?: string | undefined;
  /** Absent: every build that has begun. */
  readonly result?: ResultFilter | undefined;
}

/** Each build counts once. One that is being rebuilt counts as `building`, one forced and waiting as `queued`. */
export type Counts = Readonly<Record<Status | "queued" | "building" | "canceled", number>>;

/** Leaves out configurations of class `hidden`. */
export interface Summary {
  readonly counts: Counts;
  readonly total: number;
  /** Nothing is queued or building. */
  readonly isFinished: boolean;
  readonly worst: Status | undefined;
  /** Sentences that say why nothing is built, or why something queued is not being taken. */
  readonly notes: readonly string[];
}

export interface ConfigName {
  readonly target: string;
  readonly name: string;
}

export interface MatrixCell {
  /** One for each toolchain. Empty if `excluded`. */
  readonly builds: readonly BuildInfo[];
  /** Why this is not built: the deciding rule, with its comment. */
  readonly excluded: string | undefined;
}

export interface MatrixRow {
  readonly name: string;
  readonly version: string;
  readonly project: string;
  /** The git commit that is built. */
  readonly commit: string | undefined;
  readonly packageConfig: string;
  /** One for each column. */
  readonly cells: readonly MatrixCell[];
}

/** A slice of a tenant's packages, each with a row for each of its configurations. */
export interface Matrix {
  readonly columns: readonly ConfigName[];
  readonly rows: readonly MatrixRow[];
  readonly totalPackages: number;
}

/** An agent that asked for work within the last week. */
export interface AgentInfo {
  readonly name: string;
  readonly toolchainName: string;
  readonly toolchainVersion: string;
  readonly machines: readonly string[];
  /** Its key is not in `build-bot-agent-keys`, so it gets only packages that name that key. */
  readonly isCustom: boolean;
  /** Accurate to a minute. */
  readonly seenAt: number;
}

export interface BuildQueries {
  tenant(id: string): Promise<TenantInfo | undefined>;
  /** The CI requests that are not private, newest first. */
  tenants(slice: Slice): Promise<Listing<TenantInfo>>;
  /** Newest first; among builds of one time, by name and then from the greatest version. */
  builds(filter: BuildFilter, slice: Slice): Promise<Listing<BuildInfo>>;
  /** For a tenant, a package or whatever else the filter selects. */
  summary(filter: Omit<BuildFilter, "result">): Promise<Summary>;
  /** Packages by name. */
  matrix(tenant: string, slice: Slice, filter?: Pick<BuildFilter, "name" | "version">): Promise<Matrix>;
  /** The last result with the logs of all operations, or of one. Throws upstream's 404 `Refusal` if there is none. */
  logs(key: BuildKey, operation?: string): Promise<BuildLogs>;
  /** Those that have builds, in the tenant or anywhere. */
  toolchains(tenant?: string): Promise<readonly { readonly name: string; readonly version: string }[]>;
  /** Most recently seen first. */
  agents(): Promise<readonly AgentInfo[]>;
}
