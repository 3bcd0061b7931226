import type { Status } from "../../build2/protocol/status.js";
import type { AuxiliaryUse } from "../auxiliary/machine.js";
import type { CompilerScope } from "../cache/compiler.js";
import type { FetchedPackage } from "../packages/source.js";
import type { Configuration } from "../recipe/arguments.js";
import type { Builder, BuildMachine } from "./builder.js";
import type { BuildWorkspace } from "./workspace.js";

/** Checksums of a build's inputs. A rebuild is skipped if they have not changed. */
export interface Checksums {
  /** The checksum of the recipe, the environment and its tools. */
  readonly workerChecksum: string;
  /** The checksum of all the sources and the configuration. */
  readonly dependencyChecksum: string;
}

/** A build's part in the agent's caches. */
interface BuildCaches {
  /** The locations whose files have come from the cache so far. */
  readonly sources: ReadonlySet<string>;
  compilerScopeOf(root: FetchedPackage): Promise<CompilerScope | undefined>;
}

export interface BuildRequest {
  readonly builder: Builder;
  readonly machine: BuildMachine;
  readonly workspace: BuildWorkspace;
  /** The id of this build in its provenance. */
  readonly id: string;
  /** Fetches the package and its dependencies into the workspace's sources directory. */
  fetch(): Promise<FetchedPackage>;
  readonly caches?: BuildCaches | undefined;
  /** Whether the buildtab line can build tools and modules for its own machine: its class is `host` or `build2`. */
  readonly isSelfHosted?: boolean | undefined;
  readonly target: string;
  /** The environment name from the buildtab. The agent only passes it to the recipe, as `BREP_ENVIRONMENT`. */
  readonly environmentName?: string | undefined;
  readonly configuration: Configuration;
  readonly auxiliaries?: readonly AuxiliaryUse[] | undefined;
  /** Where an interactive build stops: `error`, `warning`, `none` or a step's id. */
  readonly breakpoint?: string | undefined;
  /** Receives the lines that say where the build stopped and how to enter its sandbox. */
  onBreakpoint?(lines: readonly string[]): void;
  /** The build is skipped if it would have these checksums. */
  readonly skipIf?: Partial<Checksums> | undefined;
  readonly signal: AbortSignal;
}

/** The error that ends a build with `status`. Its `details` and then its message are written to the build's log. */
export class BuildFailure extends Error {
  override readonly name = "BuildFailure";

  constructor(
    readonly status: Status,
    message: string,
    readonly details?: string,
  ) {
    super(message);
  }
}
