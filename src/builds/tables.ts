import type { Generated, Kysely, Selectable } from "kysely";

/*
 * Handing out a task must not depend on how many packages there are, so no request ever looks at a package that it
 * will not build:
 *
 * - When packages arrive, their rules are evaluated once into *jobs*, numbered in dependency order.
 * - Jobs that the same agents can take share a *lane*. There are about as many lanes as lines in the buildtab.
 * - Each toolchain builds every job. A *turn* says that a tenant has jobs left for a toolchain in a lane, where they
 *   start, and when the tenant was last served. A request takes the oldest turn of its lanes.
 * - A *build* exists once a job has been handed to a toolchain. Lost and outdated ones are found by index.
 *
 * Times are milliseconds since 1970. A toolchain is `NAME/VERSION`.
 */
export type BuildTables = {
  /** One row for each running build. */
  sessions: {
    build_key: string;
    stamp: string;
    tenant: string;
    project: string;
    repository_name: string;
    machine_name: string;
    machine_summary: string;
    challenge: string | null;
    fingerprint: string | null;
    custom_key: string | null;
    opened_at: number;
  };
  /** Whoever changes a tenant's jobs or turns locks its row first. */
  build_tenants: {
    id: string;
    repository_url: string | null;
    repository_type: string | null;
    repository_name: string | null;
    fingerprint: string | null;
    interactive: string | null;
    is_private: number;
    created_at: number;
    archived_at: number | null;
    archive_cause: "canceled" | "expired" | "interactive" | null;
    archive_reason: string | null;
  };
  build_packages: {
    id: Generated<number>;
    tenant: string;
    name: string;
    name_key: string;
    version: string;
    version_key: string;
    /** For published packages only. */
    section: string | null;
    /** Identifies the source: a published archive's SHA-256, or the id of the git commit that a CI request read. */
    checksum: string | null;
    /** 0 for one that is only known because it may be another's tests. */
    is_requested: number;
    /** A `PackageSpec` as JSON. */
    spec: string;
    /** The digest of the buildtab that its jobs were made for. */
    plan: string;
    created_at: number;
  };
  /** The names that a package refers to. */
  build_links: { package_id: number; tenant: string; kind: "depends" | "tests"; name_key: string };
  build_lanes: {
    id: Generated<number>;
    digest: string;
    target: string;
    target_config: string;
    /** Null for the jobs of CI requests. */
    section: string | null;
    /** `Needs` as JSON. */
    needs: string;
    last_position: number;
  };
  build_jobs: {
    id: Generated<number>;
    package_id: number;
    tenant: string;
    package_config: string;
    lane_id: number;
    /** Null once the rules no longer ask for it. Its results stay until `brep clean`. */
    position: number | null;
  };
  /** The last job that each live tenant added to a lane. */
  build_arrivals: { tenant: string; lane_id: number; last_position: number };
  /** A toolchain that serves a lane. Arrivals up to `admitted_through` have been given their turns. */
  build_queues: { toolchain: string; lane_id: number; admitted_through: number; seen_at: number };
  /** `turn` is in microseconds. */
  build_turns: { tenant: string; toolchain: string; lane_id: number; next_position: number; turn: number };
  builds: {
    id: Generated<number>;
    job_id: number;
    tenant: string;
    toolchain: string;
    /** Null if it is never to be handed out again. */
    lane_id: number | null;
    /** `forcing` is `building`, and `forced` is `built`, after someone asked for a rebuild. */
    phase: "building" | "forcing" | "built" | "forced";
    /** Stays set while the forced rebuild runs. */
    is_forced: number;
    /** An index into `STATUSES`, or `NO_STATUS`. */
    status: number;
    changed_at: number;
    /** When an agent last reported on it, and when one last built it. */
    soft_at: number;
    hard_at: number;
    /** An `Attempt` as JSON, while it runs. */
    attempt: string | null;
    /** A `ResultInfo` as JSON. */
    result: string | null;
    setup_checksum: string | null;
    agent_checksum: string | null;
    worker_checksum: string | null;
    dependency_checksum: string | null;
  };
  build_logs: { build_id: number; operation: string; gzip: Buffer };
  /** `machines` is a JSON list of names. */
  build_agents: { name: string; toolchain: string; machines: string; is_custom: number; seen_at: number };
};

export const NO_STATUS = -1;

export type BuildDatabase = Kysely<BuildTables>;
export type Row<Table extends keyof BuildTables> = Selectable<BuildTables[Table]>;
export type BuildRow = Row<"builds">;
