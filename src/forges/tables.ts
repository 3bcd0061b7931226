import type { Generated, Kysely, Selectable } from "kysely";
import type { BuildDatabase, BuildTables } from "../builds/tables.js";
import type { RunState } from "./report.js";

/** The columns with which `WorkQueue` shares out a table's rows among the servers of a site. */
export interface WorkColumns {
  id: Generated<number>;
  /** The adapter's name. */
  forge: string;
  /** Rises when there is new work for the row, so that work which arrives while the row is held is not lost. */
  revision: Generated<number>;
  /** Null while there is nothing to do. */
  due_at: number | null;
  /** No server takes the row before this time. The holder keeps moving it on, so the hold ends if that crashes. */
  held_until: Generated<number>;
  holder: string | null;
  /** How many times in a row the work has failed, and since when. */
  tries: Generated<number>;
  failing_since: number | null;
}

/** `forge.ts` explains heads and runs. Times are milliseconds since 1970. */
export type ForgeTables = {
  /** What webhooks have said. A row stays after its work is done, so that a redelivery is recognized. */
  forge_events: WorkColumns & {
    delivery: string;
    /** A `ForgeEvent` as JSON. */
    event: string;
    /** The server's root URL as the forge named it. */
    site: string;
    received_at: number;
  };
  forge_runs: WorkColumns & {
    account: string;
    repository_id: string;
    commit_id: string;
    /** The `HeadEvent` that started the run, and its `RunSource`, as JSON. A refused run has no source. */
    event: string;
    source: string | null;
    site: string;
    /** The id of this attempt's CI request. The tenant exists once that has been loaded. */
    tenant: string;
    attempt: number;
    /** `failed` and `canceled` are for an attempt that ended before it was loaded. */
    phase: "loading" | "loaded" | "publishing" | "failed" | "canceled";
    /** How many times the work of the phase `loading` or `publishing` has been started. */
    requests: Generated<number>;
    /** Why the attempt ended early, or what became of its publication. */
    reason: string | null;
    /** The state that was last worked out, and whether the forge has been told of it. */
    state: RunState;
    is_reported: Generated<number>;
    /** The adapter's memory as JSON. */
    memory: string | null;
    active_at: number;
  };
  forge_heads: {
    forge: string;
    account: string;
    repository_id: string;
    ref: string;
    /** Null if the head is deleted or closed. */
    run_id: number | null;
    /** Rises with each event, so that a server can tell whether another has moved the head in the meantime. */
    resolved_at: number;
    /** For a tag that is to be published when its run passes, the `HeadEvent` as JSON. */
    to_publish: string | null;
  };
};

export type ForgeDatabase = Kysely<ForgeTables & BuildTables>;
export type EventRow = Selectable<ForgeTables["forge_events"]>;
export type RunRow = Selectable<ForgeTables["forge_runs"]>;

/** Gives the build queue's functions a connection or transaction in the type that they take. */
export const asBuildDatabase = (database: ForgeDatabase) => database as unknown as BuildDatabase;
