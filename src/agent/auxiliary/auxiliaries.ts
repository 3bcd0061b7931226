import { setTimeout as sleep } from "node:timers/promises";
import { UserError } from "../../platform/errors/user-error.js";
import { PrivateNetwork } from "../../sandbox/network.js";
import type { Sandbox } from "../../sandbox/options.js";
import type { Builder } from "../build/builder.js";
import type { AuxiliaryRecord } from "../signing/provenance.js";
import type { AuxiliaryUse } from "./machine.js";
import { AuxiliaryService, type Readiness, titleOf } from "./service.js";
import { prefixOf } from "./settings.js";

/** How long after a build has failed a machine's end may still come to light as the cause. */
const GRACE_MILLISECONDS = 500;

/** The running auxiliary machines of one build, and the network that they share with it. */
export class Auxiliaries implements AsyncDisposable {
  /** Aborts with the build's own signal, or with a `BuildFailure` when a machine fails. */
  readonly signal: AbortSignal;
  readonly settings: Record<string, string> = {};
  readonly records: AuxiliaryRecord[] = [];
  private readonly stop = new AbortController();
  private readonly services: AuxiliaryService[] = [];

  private constructor(
    private readonly network: PrivateNetwork,
    signal: AbortSignal,
  ) {
    this.signal = AbortSignal.any([signal, this.stop.signal]);
  }

  /** Starts all machines at once, and resolves when they are ready. `note` receives lines for the build's log. */
  static async start(
    builder: Builder,
    uses: readonly AuxiliaryUse[],
    signal: AbortSignal,
    note: (text: string) => void,
  ): Promise<Auxiliaries> {
    const prefixes = uses.map(({ label }) => prefixOf(label));
    const group = new Auxiliaries(await PrivateNetwork.open(uses.length + 1, builder.sandbox), signal);
    try {
      for (const use of uses) note(`starting ${titleOf(use)}`);
      const reports = await Promise.all(uses.map((use, index) => group.add(builder, use, index + 1)));
      for (const [index, { settings, record }] of reports.entries()) {
        group.records.push(record);
        for (const [name, value] of new Map(settings)) group.set(prefixes[index] + name, value, note);
      }
      return group;
    } catch (error) {
      await group[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** What to add to the sandbox of each step. */
  get sandbox(): Pick<Sandbox, "network" | "joinNetwork" | "env"> {
    return { ...this.network.member(0).sandbox, env: this.settings };
  }

  /** Throws a machine's failure in place of `error`, since a test may notice that a machine is gone before we do. */
  async blame(error: unknown): Promise<never> {
    await sleep(GRACE_MILLISECONDS, undefined, { signal: this.signal }).catch(() => undefined);
    this.signal.throwIfAborted();
    throw error;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.stop.abort();
    await Promise.all(this.services.map(({ ended }) => ended));
    this.network[Symbol.dispose]();
  }

  private add(builder: Builder, use: AuxiliaryUse, index: number): Promise<Readiness> {
    return new Promise((onReady, reject) => {
      const events = { onReady, onFailure: (failure: Error) => this.stop.abort(failure) };
      const service = new AuxiliaryService(builder, use, this.network.member(index), this.signal, events);
      this.services.push(service);
      void service.ended.then(() => reject(this.signal.reason));
    });
  }

  private set(name: string, value: string, note: (text: string) => void): void {
    if (Object.hasOwn(this.settings, name)) throw new UserError(`two auxiliary machines would both set ${name}`);
    this.settings[name] = value;
    note(`auxiliary setting: ${name}=${value}`);
  }
}
