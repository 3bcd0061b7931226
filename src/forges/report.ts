import type { BuildInfo } from "../builds/queries/types.js";
import type { ForgeRepository, RunSource } from "./forge.js";

/** A run is `failed` also if it was refused, could not be loaded or has nothing to build. */
export type RunState = "loading" | "building" | "passed" | "failed" | "canceled";

export interface ReportedBuild extends BuildInfo {
  /** A forced rebuild counts as `queued` or `building`, and whatever a canceled run left unfinished as `canceled`. */
  readonly outcome: "queued" | "building" | "passed" | "failed" | "canceled";
  /** The build's log if it has a result, and otherwise the tenant's page. */
  readonly url: string;
}

/** The line of a log that explains a result. */
export interface ReportedProblem {
  readonly severity: "error" | "warning";
  readonly text: string;
  /** Opens the log at that line. */
  readonly url: string;
  /** The place that the line names. `file` is as the log prints it, so it may start with the agent's directories. */
  readonly source?: { readonly file: string; readonly line: number; readonly column?: number | undefined } | undefined;
}

/** The present state of a run. */
export interface Report<Data = unknown> {
  readonly repository: ForgeRepository<Data>;
  /** The commit that gets the report. */
  readonly commit: string;
  /** The head that started the run. */
  readonly ref: string;
  /** All heads that are at the commit now. */
  readonly refs: readonly string[];
  /** It is `undefined` if the run was refused. */
  readonly source: RunSource | undefined;
  /** Starts at 1, and rises whenever everything is built again in a new tenant. */
  readonly attempt: number;
  readonly state: RunState;
  /**
   * Why the run was canceled, why it failed without a failed build, why its builds wait, or what became of a passed
   * tag's publication. It may have several lines.
   */
  readonly reason: string | undefined;
  /** The server's root URL, ending in a slash. */
  readonly site: string;
  /** The tenant's page. */
  readonly url: string;
  /** A queued build has no toolchain until an agent has asked for such work. */
  readonly builds: readonly ReportedBuild[];
  /** Reads a build's log to find its first error or warning, so call it only for what is about to be sent. */
  problemOf(build: ReportedBuild): Promise<ReportedProblem | undefined>;
}
