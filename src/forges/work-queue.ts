import { type Expression, type Kysely, type Selectable, type SqlBool, sql } from "kysely";
import { v4 as uuid } from "uuid";
import { messageOf } from "../platform/errors/message.js";
import type { Log } from "../platform/log/log.js";
import { type ForgeCall, GiveUp, TryLater } from "./forge.js";
import type { ForgeDatabase, WorkColumns } from "./tables.js";

const MAX_RUNNING = 4;
const HOLD_MILLISECONDS = 10_000;
const LONGEST_PAUSE_MILLISECONDS = 600_000;
const RARE_PAUSE_MILLISECONDS = 6 * 3_600_000;
const GIVE_UP_MILLISECONDS = 3 * 24 * 3_600_000;

type WorkRow = Selectable<WorkColumns>;

/** When a row's work is to go on. */
export interface NextStep {
  /** Null if the row waits for a change. */
  readonly dueAt: number | null;
  /** Even a change does not bring the work forward to before this time. */
  readonly notBefore?: number;
}

export interface Work<Row> {
  readonly table: "forge_events" | "forge_runs";
  /** Selects the rows that this work is for. */
  readonly condition: Expression<SqlBool>;
  /** Names the work on a row, for the log. */
  describe(row: Row): string;
  /** Whether a row is deleted once its work seems hopeless. Otherwise that is still tried, but rarely. */
  readonly dropsHopeless?: boolean;
  /** Must be safe to repeat, since a server can crash at any point. */
  step(row: Row, call: ForgeCall): Promise<NextStep>;
}

/** Does the work of a table's due rows. One server at a time holds a row, and failed work is tried again later. */
export class WorkQueue<Row extends WorkRow> {
  private readonly running = new Map<Promise<void>, AbortController>();
  private readonly database: Kysely<Record<Work<Row>["table"], WorkColumns>>;

  constructor(
    database: ForgeDatabase,
    private readonly work: Work<Row>,
    private readonly log: Log,
    /** Is called when a step has ended, which may have made other work due. */
    private readonly onStep: () => void,
  ) {
    this.database = database as unknown as typeof this.database;
  }

  /** Starts the work on as many due rows as there is room for. */
  async startDue(): Promise<void> {
    const { table, condition } = this.work;
    const now = Date.now();
    const isFree = sql<boolean>`due_at <= ${now} and held_until <= ${now} and ${condition}`;
    const due = this.database.selectFrom(table).select("id").where(isFree).orderBy("due_at");
    for (const { id } of await due.limit(MAX_RUNNING - this.running.size).execute()) {
      const hold = this.database.updateTable(table).set({ holder: uuid(), held_until: now + HOLD_MILLISECONDS });
      const row = await hold.where("id", "=", id).where(isFree).returningAll().executeTakeFirst();
      if (!row) continue;
      const stop = new AbortController();
      const step: Promise<void> = this.hold(row as Row, stop)
        .catch((error) => this.log.error(`unable to record the work on a forge's queue: ${messageOf(error)}`))
        .finally(() => {
          this.running.delete(step);
          this.onStep();
        });
      this.running.set(step, stop);
    }
  }

  async idle(): Promise<void> {
    await Promise.all(this.running.keys());
  }

  interrupt(): void {
    for (const stop of this.running.values()) stop.abort(new Error("the server is stopping"));
  }

  private async hold(row: Row, stop: AbortController): Promise<void> {
    const held = this.database.updateTable(this.work.table).where("id", "=", row.id).where("holder", "=", row.holder);
    const renew = async (): Promise<void> => {
      const renewal = held.set({ held_until: Date.now() + HOLD_MILLISECONDS }).returning("id");
      if (!(await renewal.executeTakeFirst().catch(() => undefined))) stop.abort(new Error("the hold was lost"));
    };
    const timer = setInterval(renew, HOLD_MILLISECONDS / 4);
    const values = await this.work
      .step(row, { log: this.log.about(), signal: stop.signal })
      .then(
        ({ dueAt, notBefore = 0 }) => ({ ...this.rest(row, dueAt), held_until: notBefore }),
        (error) => (stop.signal.aborted ? {} : this.afterFailure(row, error)),
      )
      .finally(() => clearInterval(timer));
    if (values) await held.set({ held_until: 0, ...values, holder: null }).execute();
    else await this.database.deleteFrom(this.work.table).where("id", "=", row.id).execute();
  }

  /** The values that put a row to rest until `dueAt`, unless new work has come for it. */
  private rest({ revision }: Row, dueAt: number | null) {
    const due_at = sql<number | null>`case when revision = ${revision} then ${dueAt} else due_at end`;
    return { due_at, tries: 0, failing_since: null };
  }

  /** The values that schedule the next try, or `undefined` if the row is to be deleted. */
  private afterFailure(row: Row, error: unknown) {
    const now = Date.now();
    const failing_since = row.failing_since ?? now;
    const what = this.work.describe(row);
    if (error instanceof GiveUp || failing_since < now - GIVE_UP_MILLISECONDS) {
      const { dropsHopeless } = this.work;
      this.log.error(`unable to ${what}, and giving up${dropsHopeless ? "" : " for now"}: ${messageOf(error)}`);
      const pause = Math.min(Math.max(now - failing_since, 60_000), RARE_PAUSE_MILLISECONDS);
      return dropsHopeless ? undefined : { ...this.rest(row, now + pause), failing_since };
    }
    const isAsked = error instanceof TryLater;
    const due_at = isAsked ? Math.ceil(error.at) : now + Math.min(1000 * 2 ** row.tries, LONGEST_PAUSE_MILLISECONDS);
    const pause = Math.max(0, Math.round((due_at - now) / 1000));
    this.log[isAsked ? "info" : "warning"](`unable to ${what}, trying again in ${pause} s: ${messageOf(error)}`);
    return { due_at, tries: row.tries + 1, failing_since };
  }
}
