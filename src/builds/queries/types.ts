import type { Readable } from "node:stream";
import type { PackageManifest } from "../../build2/package/model.js";
import type { BuildKey } from "../../build2/protocol/session.js";
import type { ResultStatus, Status } from "../../build2/protocol/status.js";
import type { LiveOutput } from "../logs/live.js";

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
  /** The id is empty for the tenant that holds the published packages. */
  readonly id: string;
  readonly repositoryUrl: string | undefined;
  /** The git commit that its packages were read from, if that is the same for all. */
  readonly commit: string | undefined;
  readonly createdAt: number;
  /** The breakpoint of an interactive request. */
  readonly interactive: string | undefined;
  /** A private tenant is left out of listings that cover all tenants. */
  readonly isPrivate: boolean;
  /** Set once no more tasks are handed out. The cause `interactive` means that the request's only task has been. */
  readonly archived:
    | { readonly at: number; readonly cause: "canceled" | "expired" | "interactive"; readonly reason?: string }
    | undefined;
}

/** A build is `canceled` if its tenant was archived before it was built. */
export type BuildState = "queued" | "building" | "built" | "canceled";

/** A build, which may not have started. Its toolchain is empty until a suitable agent has asked for work. */
export interface BuildInfo extends BuildKey {
  readonly state: BuildState;
  /** The status of the last result, which is kept during a rebuild. */
  readonly status: Status | undefined;
  /** Whether a forced rebuild is waiting or running. */
  readonly isForced: boolean;
  readonly isArchived: boolean;
  /** When the build was queued, started or finished, whichever came last. */
  readonly changedAt: number;
  /** The machine that the build is running on, or else the one that made the last result. */
  readonly machine: MachineInfo | undefined;
  /** How to log in to a running interactive build. */
  readonly login: string | undefined;
  readonly result: ResultInfo | undefined;
  /** For a failure in a CI request, the same build in the last request for that repository which has a result for it. */
  readonly previous?: PreviousBuild | undefined;
}

export interface PreviousBuild extends BuildInfo {
  /** Whether its request is private, so that the request's id must not be shown. */
  readonly isPrivate: boolean;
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
  /** Each `size` is that of the operation's log, in bytes. */
  readonly operations: readonly { readonly name: string; readonly status: ResultStatus; readonly size: number }[];
}

export interface BuildLogs {
  readonly build: BuildInfo & { readonly result: ResultInfo };
  /** Streams the UTF-8 log of one of the loaded operations from its beginning. */
  read(operation: string): Readable;
}

/** A status other than `success` also selects the worse ones. `pending` selects builds with a forced rebuild. */
export type ResultFilter = "unbuilt" | "pending" | "building" | Status;

/** The patterns take `*`, `?` and sets such as `[a-c]`, and a leading `!` negates. An empty one matches everything. */
export interface BuildFilter {
  /** Without a tenant, the filter covers every tenant that is not private. */
  readonly tenant?: string | undefined;
  /** Makes it cover the private tenants too. */
  readonly withPrivate?: boolean;
  readonly name?: string | undefined;
  readonly version?: string | undefined;
  /** A pattern for `NAME-VERSION`. */
  readonly toolchain?: string | undefined;
  readonly target?: string | undefined;
  /** Configurations of class `hidden` are listed only when named exactly. */
  readonly targetConfig?: string | undefined;
  readonly packageConfig?: string | undefined;
  /** Without this, the filter selects every build that has started. */
  readonly result?: ResultFilter | undefined;
}

/** Each build is counted once: a running rebuild as `building`, and a waiting forced rebuild as `queued`. */
export type Counts = Readonly<Record<Status | "queued" | "building" | "canceled", number>>;

/** The overall state of a set of builds, leaving out configurations of the class `hidden`. */
export interface Summary {
  readonly counts: Counts;
  readonly total: number;
  /** Whether no build is queued or running. */
  readonly isFinished: boolean;
  readonly worst: Status | undefined;
  /** Sentences that say why nothing is built, or why something queued is not being taken. */
  readonly notes: readonly string[];
}

interface ConfigName {
  readonly target: string;
  readonly name: string;
}

interface MatrixCell {
  /** The cell's build for each toolchain. The list is empty if the cell is `excluded`. */
  readonly builds: readonly BuildInfo[];
  /** The rule that excludes this build, with its comment. */
  readonly excluded: string | undefined;
}

export interface MatrixRow {
  readonly name: string;
  readonly version: string;
  readonly project: string;
  /** The git commit that is built. */
  readonly commit: string | undefined;
  readonly packageConfig: string;
  readonly cells: readonly MatrixCell[];
}

/** A table of builds, with a row for each package configuration and a column for each target configuration. */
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
  /** Whether its key is missing from `build-bot-agent-keys`, so that it gets only packages that name the key. */
  readonly isCustom: boolean;
  /** When it last asked for work, to within a minute. */
  readonly seenAt: number;
}

export interface BuildQueries {
  tenant(id: string): Promise<TenantInfo | undefined>;
  /** The CI requests that are not private, newest first. */
  tenants(slice: Slice): Promise<Listing<TenantInfo>>;
  /** Lists builds, newest first. Ties are sorted by name and then by descending version. */
  builds(filter: BuildFilter, slice: Slice): Promise<Listing<BuildInfo>>;
  /** Lists every build of a tenant, started or not, as they all were at one moment. */
  allOf(tenant: string): Promise<readonly BuildInfo[]>;
  /** Whether more builds of the tenant will appear, once the agents of another toolchain ask for work. */
  awaitsToolchain(tenant: string): Promise<boolean>;
  summary(filter: Omit<BuildFilter, "result">): Promise<Summary>;
  /** Lists a page of the tenant's packages, sorted by name. */
  matrix(tenant: string, slice: Slice, filter?: Pick<BuildFilter, "name" | "version">): Promise<Matrix>;
  /** Resolves to a build that has started, and refuses any other with 404. */
  build(key: BuildKey): Promise<BuildInfo>;
  /** Reads a running build's output after the position `after`, or else its newest output. */
  live(key: BuildKey, after?: number): Promise<LiveOutput | undefined>;
  /** Loads the manifest of a CI request's package. */
  manifest(key: Pick<BuildKey, "tenant" | "name" | "version">): Promise<PackageManifest | undefined>;
  /** Loads the last result with the log of one operation, or of all. Refuses with 404 if there is no result. */
  logs(key: BuildKey, operation?: string): Promise<BuildLogs>;
  /** Lists the toolchains that have builds, in one tenant or in any. */
  toolchains(tenant?: string): Promise<readonly { readonly name: string; readonly version: string }[]>;
  /** Lists the agents, most recently seen first. */
  agents(): Promise<readonly AgentInfo[]>;
}
