import os from "node:os";
import { type AgentConfig, mebibytes } from "../config.js";

const CORES_PER_BUILD = 4;
/** The memory that a compiler is assumed to need. */
export const BYTES_PER_JOB = mebibytes(1024);

interface Hardware {
  readonly cores: number;
  readonly memoryBytes: number;
}

function thisMachine(): Hardware {
  const memoryBytes = Math.min(os.totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
  return { cores: os.availableParallelism(), memoryBytes };
}

export const buildsAtOnce = ({ builds }: AgentConfig, { cores } = thisMachine()): number =>
  builds ?? Math.ceil(cores / CORES_PER_BUILD);

/** A running build's part in the cores, until it is disposed of. */
export interface CoreShare extends Disposable {
  /** Decides how many parallel jobs the build's next step may use, unless that number is `fixed`. */
  nextStep(fixed?: number): number;
}

/** Divides the cores among the running builds. A step's number of jobs cannot change, so it is chosen when it starts. */
export class Cores {
  /** The jobs that a step gets even if the agent runs all the builds that it may. */
  readonly leastJobs: number;
  /** The jobs of each running build's latest step. */
  private readonly shares = new Set<{ jobs: number }>();

  constructor(
    private readonly config: AgentConfig,
    private readonly hardware = thisMachine(),
  ) {
    this.leastJobs = config.jobs ?? Math.ceil(hardware.cores / buildsAtOnce(config, hardware));
  }

  join(): CoreShare {
    const share = { jobs: 0 };
    this.shares.add(share);
    const nextStep = (fixed = this.config.jobs): number => {
      share.jobs = 0;
      share.jobs = fixed ?? Math.max(this.leastJobs, this.spareJobs());
      return share.jobs;
    };
    return { nextStep, [Symbol.dispose]: () => void this.shares.delete(share) };
  }

  /** An equal part of the cores, as far as the memory allows and the steps that started with more leave room. */
  private spareJobs(): number {
    const { cores, memoryBytes } = this.hardware;
    const taken = [...this.shares].reduce((total, { jobs }) => total + jobs, 0);
    const room = Math.min(2 * cores, memoryBytes / BYTES_PER_JOB) - taken;
    const withinLimit = mebibytes(this.config.limits["memory-mib"] ?? Number.POSITIVE_INFINITY) / BYTES_PER_JOB;
    return Math.floor(Math.min(Math.ceil(cores / this.shares.size), room, withinLimit));
  }
}
