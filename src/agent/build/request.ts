import type { Status } from "../../build2/protocol/status.js";
import type { Source } from "../packages/source.js";
import type { Configuration } from "../recipe/arguments.js";
import type { Builder, BuildMachine } from "./builder.js";
import type { Workspace } from "./workspace.js";

/** What a rebuild compares to find that nothing has changed. */
export interface Checksums {
  /** Of the recipe, the environment and its tools. */
  readonly workerChecksum: string;
  /** Of all the sources. */
  readonly dependencyChecksum: string;
}

export interface BuildRequest {
  readonly builder: Builder;
  readonly machine: BuildMachine;
  readonly workspace: Workspace;
  /** Names this run in the provenance. */
  readonly id: string;
  /** Puts the package and all that it needs among the workspace's sources. */
  fetch(): Promise<Source>;
  readonly target: string;
  /** The buildtab's environment name, which only a recipe can give a meaning. */
  readonly environmentName?: string | undefined;
  readonly configuration: Configuration;
  /** `error`, `warning`, `none` or a step. */
  readonly breakpoint?: string | undefined;
  /** Gets the lines that tell where the build stopped, and how to enter it. */
  onBreakpoint?(lines: readonly string[]): void;
  /** The build is skipped if it would have these checksums. */
  readonly skipIf?: Partial<Checksums> | undefined;
  readonly signal: AbortSignal;
}

/** Ends a build with this status. The message goes into the log. */
export class BuildFailure extends Error {
  override readonly name = "BuildFailure";

  constructor(
    readonly status: Status,
    message: string,
  ) {
    super(message);
  }
}
