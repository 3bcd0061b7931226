import { setTimeout as sleep } from "node:timers/promises";
import { sql } from "kysely";
import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import { handleEvent } from "./events.js";
import { loadRun } from "./load.js";
import type { ForgeParts } from "./parts.js";
import { publishRun } from "./publish/publish.js";
import { reportRun } from "./reporting.js";
import { parseRun, wakeRun } from "./run.js";
import type { EventRow, RunRow } from "./tables.js";
import { type Work, WorkQueue } from "./work-queue.js";

const LOOK_MILLISECONDS = 500;
const CHANGES_AT_ONCE = 500;
/** All work is durable, so a stopping server waits only this long before it cuts off its calls to forges. */
const GRACE_MILLISECONDS = 2000;

function workOf(parts: ForgeParts): [Work<EventRow>, Work<RunRow>, Work<RunRow>] {
  const isOurs = sql<boolean>`forge in (${sql.join([...parts.forges.adapters.keys()])})`;
  const isFetching = sql<boolean>`phase in ('loading', 'publishing')`;
  const commitOf = (row: RunRow): string => `${row.commit_id.slice(0, 12)} of ${parseRun(row).event.repository.url}`;
  return [
    {
      table: "forge_events",
      condition: isOurs,
      // Without its row, the event counts as new if someone has it delivered again.
      dropsHopeless: true,
      describe: ({ forge, delivery }) => `handle the ${forge} event ${delivery}`,
      step: (row, call) => handleEvent(parts, row, call),
    },
    // Fetching can take minutes, so it has a queue of its own and holds up no report.
    {
      table: "forge_runs",
      condition: sql`${isOurs} and ${isFetching}`,
      describe: (row) => `${row.phase === "loading" ? "load" : "publish"} ${commitOf(row)}`,
      async step(row, call) {
        await (row.phase === "loading" ? loadRun : publishRun)(parts, parseRun(row), call);
        return { dueAt: Date.now() };
      },
    },
    {
      table: "forge_runs",
      condition: sql`${isOurs} and not ${isFetching}`,
      describe: (row) => `report on ${commitOf(row)}`,
      step: (row, call) => reportRun(parts, parseRun(row), call),
    },
  ];
}

/** Works through the stored events and runs. It looks in the database, since any server may have added to them. */
export class ForgeWorker {
  private readonly queues: readonly Pick<WorkQueue<never>, "startDue" | "idle" | "interrupt">[];
  private readonly looping: Promise<void>;
  private pause = new AbortController();
  private isStopping = false;

  constructor(
    private readonly parts: ForgeParts,
    private readonly log: Log,
  ) {
    const { database } = parts.forges;
    const [events, ...runs] = workOf(parts);
    this.queues = [
      new WorkQueue(database, events, log, this.wake),
      ...runs.map((work) => new WorkQueue(database, work, log, this.wake)),
    ];
    this.looping = this.loop();
  }

  /** Ends the pause between two looks. */
  readonly wake = (): void => this.pause.abort();

  async stop(): Promise<void> {
    this.isStopping = true;
    this.wake();
    await this.looping;
    const timer = setTimeout(() => {
      for (const queue of this.queues) queue.interrupt();
    }, GRACE_MILLISECONDS);
    await Promise.all(this.queues.map((queue) => queue.idle()));
    clearTimeout(timer);
  }

  private async loop(): Promise<void> {
    let lastFailure: string | undefined;
    while (!this.isStopping) {
      this.pause = new AbortController();
      try {
        await this.wakeChangedRuns();
        for (const queue of this.queues) await queue.startDue();
        lastFailure = undefined;
      } catch (error) {
        if (messageOf(error) !== lastFailure) this.log.error(`unable to look for forges' work: ${messageOf(error)}`);
        lastFailure = messageOf(error);
      }
      await sleep(LOOK_MILLISECONDS, undefined, { signal: this.pause.signal, ref: false }).catch(() => undefined);
    }
  }

  private async wakeChangedRuns(): Promise<void> {
    const { database } = this.parts.forges;
    const changes = await database.selectFrom("build_changes").selectAll().limit(CHANGES_AT_ONCE).execute();
    if (changes.length === 0) return;
    for (const tenant of new Set(changes.map(({ tenant }) => tenant))) await wakeRun(database, tenant);
    const ids = changes.map(({ id }) => id);
    await database.deleteFrom("build_changes").where("id", "in", ids).execute();
  }
}
