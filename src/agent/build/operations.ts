import type { OperationResult } from "../../build2/protocol/result.js";
import { type Status, worstOf } from "../../build2/protocol/status.js";
import { BuildLog } from "./build-log.js";

/** Callbacks that report a build's progress while it runs. */
export interface BuildObserver {
  onOperation?(name: string): void;
  onStep?(name: string): void;
  onLine?(line: string): void;
}

/** Collects the status and log of each operation of a build, such as `update` or `test`, in order of starting. */
export class Operations {
  private readonly entries = new Map<string, { log: BuildLog; failure?: Status }>();
  private current = "";

  constructor(
    private readonly logLimit: number,
    private readonly warnings: readonly RegExp[],
    private readonly observer: BuildObserver = {},
  ) {}

  /** Makes an operation the current one, starting it if it is new, and returns its log. */
  enter(name: string): BuildLog {
    if (name !== this.current) this.observer.onOperation?.(name);
    this.current = name;
    const onLine = (line: string): void => this.observer.onLine?.(line);
    const entry = this.entries.get(name) ?? { log: new BuildLog(this.logLimit, this.warnings, onLine) };
    this.entries.set(name, entry);
    return entry.log;
  }

  /** Marks the start of a step in the current operation's log. */
  startStep(name: string): void {
    this.observer.onStep?.(name);
    this.note(`# ${name}`);
  }

  /** Adds a message from the agent to the current operation's log. */
  note(text: string): void {
    this.enter(this.current).note(text);
  }

  /** Fails the current operation. */
  fail(status: Status, message: string): void {
    const log = this.enter(this.current);
    log.note(`error: ${message}`);
    this.entries.set(this.current, { log, failure: status });
  }

  get status(): Status {
    return worstOf([...this.entries.keys()].map((name) => this.statusOf(name))) ?? "success";
  }

  /** The operation that ended the build, if one did. */
  get failed(): OperationResult | undefined {
    return this.results().find(({ name }) => this.entries.get(name)?.failure);
  }

  results(): OperationResult[] {
    return [...this.entries].map(([name, { log }]) => ({ name, status: this.statusOf(name), log: log.text() }));
  }

  private statusOf(name: string): Status {
    const entry = this.entries.get(name);
    return entry?.failure ?? (entry?.log.warningCount ? "warning" : "success");
  }
}
