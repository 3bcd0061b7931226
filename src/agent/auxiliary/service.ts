import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { NetworkMember } from "../../sandbox/network.js";
import type { OutputStream } from "../../sandbox/options.js";
import { BuildLog } from "../build/build-log.js";
import type { Builder } from "../build/builder.js";
import { isolationOf } from "../build/guest.js";
import { BuildFailure } from "../build/request.js";
import { mebibytes } from "../config.js";
import type { AuxiliaryRecord } from "../signing/provenance.js";
import type { AuxiliaryUse } from "./machine.js";
import { parseSettings } from "./settings.js";

const KEPT_OUTPUT_BYTES = 32 * 1024;
const MAX_SETTINGS_BYTES = 64 * 1024;

// Takes the scripts "run" and "ready". Only the settings go to standard output, and a NUL ends them. The complaints of
// "ready" are passed on when they change, since it is tried many times. The pauses grow, as each try takes processor
// time from a service that is slow to start.
const SUPERVISOR = `
report() {
  errors=/tmp/.brep-ready earlier= tries=0
  until settings=$(/bin/sh -ec "$1" ready 2>$errors); do
    latest=$(cat $errors)
    if [ -n "$latest" ] && [ "$latest" != "$earlier" ]; then printf '%s\\n' "$latest" >&2; fi
    earlier=$latest
    tries=$((tries + 1))
    [ $tries -lt 10 ] && sleep 0.2 2>/dev/null || sleep $((tries < 50 ? tries / 10 : 5))
  done
  printf '%s\\0' "$settings"
}
(report "$2" &)
exec /bin/sh -ec "$1" run >&2`;

/** What a machine reports when it is ready. */
export interface Readiness {
  readonly settings: readonly (readonly [name: string, value: string])[];
  readonly record: AuxiliaryRecord;
}

/** One run of an auxiliary machine, from its start until `signal` aborts. All its files are in memory. */
export class AuxiliaryService {
  /** Resolves once none of the machine's processes is left. */
  readonly ended: Promise<void>;
  private readonly output = new BuildLog(KEPT_OUTPUT_BYTES);
  private reported: Buffer | undefined = Buffer.alloc(0);
  private deadline: NodeJS.Timeout | undefined;

  constructor(
    private readonly builder: Builder,
    private readonly use: AuxiliaryUse,
    private readonly member: NetworkMember,
    private readonly signal: AbortSignal,
    private readonly events: { onReady(readiness: Readiness): void; onFailure(failure: BuildFailure): void },
  ) {
    this.ended = this.run().then(
      (cause) => this.fail(`${cause} ${this.reported ? "before it was ready" : "during the build"}`),
      (error) => this.fail(`could not be started: ${messageOf(error)}`),
    );
  }

  /** Resolves to the way in which the machine ended. */
  private async run(): Promise<string> {
    const { builder, use, member, signal } = this;
    const { run, ready, ports, environment, limits } = use.machine.config;
    await using lease = await builder.environments.acquire(environment, {
      signal,
      onOutput: (chunk: Buffer) => this.output.write(chunk),
    });
    const system = {
      name: environment.url === undefined ? "host" : "root file system",
      digest: { sha256: lease.digest },
    };
    const record = {
      name: use.machine.header.name,
      label: use.label,
      environment: system,
      ...isolationOf(lease, {}),
      run,
      ready,
    };
    const seconds = limits["start-seconds"];
    this.deadline = setTimeout(() => this.fail(`was not ready within ${seconds} seconds`), seconds * 1000);
    const { failure } = await lease.run(["/bin/sh", "-c", SUPERVISOR, "auxiliary", run, ready], {
      ...member.sandbox,
      user: builder.sandbox.user,
      listen: { address: member.address, ports },
      env: { BREP_ADDRESS: member.address },
      limits: {
        memoryBytes: mebibytes(limits["memory-mib"] ?? 0),
        temporaryBytes: mebibytes(limits["files-mib"]),
        processes: limits.processes,
      },
      onOutput: (chunk, stream) => this.take(chunk, stream, record),
      signal,
    });
    return failure ?? "exited";
  }

  private take(chunk: Buffer, stream: OutputStream, record: AuxiliaryRecord): void {
    if (stream === "stderr") this.output.write(chunk);
    if (stream === "stderr" || !this.reported) return;
    const reported = Buffer.concat([this.reported, chunk]);
    const end = reported.indexOf(0);
    this.reported = reported;
    try {
      if (reported.length > MAX_SETTINGS_BYTES) throw new UserError("reported more than 64 KiB of settings");
      if (end < 0) return;
      this.reported = undefined;
      clearTimeout(this.deadline);
      this.events.onReady({ settings: parseSettings(reported.toString("utf8", 0, end)), record });
    } catch (error) {
      this.fail(messageOf(error));
    }
  }

  private fail(cause: string): void {
    clearTimeout(this.deadline);
    if (this.signal.aborted) return;
    const title = titleOf(this.use);
    const output = this.output.text().trimEnd();
    this.events.onFailure(new BuildFailure("abort", `${title} ${cause}`, output && `# output of ${title}\n${output}`));
  }
}

export const titleOf = ({ label, machine }: AuxiliaryUse): string =>
  `the auxiliary machine ${machine.config.name}${label && ` (${label})`}`;
