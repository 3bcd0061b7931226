import type { Generated, Kysely, Selectable } from "kysely";

/**
 * The build queue's tables. They are arranged so that handing out a task takes the same time however many packages
 * there are: the work is done when packages arrive (`planning/`), and an agent's request (`dispatch/`) only follows
 * indexes.
 *
 * - A *tenant* is one CI request. The tenant with the empty id holds the published packages.
 * - A *job* is one package configuration to be built in one target configuration. Its `position` is its place in the
 *   queue, and dependencies come before their dependents.
 * - A *lane* is a group of jobs that need the same kind of agent. There are about as many lanes as buildtab lines.
 * - A *build* is one toolchain's work on a job. Every toolchain builds every job, and the row is made when an agent
 *   first gets the task.
 *
 * Times are milliseconds since 1970. A toolchain is written `NAME/VERSION`.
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
    /** 1 while the tenant's repository has credentials that the agent has not been given. */
    lacks_credentials: Generated<number>;
  };
  /** A transaction that changes a tenant's jobs or its rows in `build_turns` must lock the tenant's row first. */
  build_tenants: {
    id: string;
    repository_url: string | null;
    /** The `USER:PASSWORD` or token that the requested location had. `repository_url` is without it. */
    repository_credentials: string | null;
    repository_type: string | null;
    repository_name: string | null;
    fingerprint: string | null;
    interactive: string | null;
    is_private: number;
    created_at: number;
    archived_at: number | null;
    archive_cause: "canceled" | "expired" | "interactive" | null;
    archive_reason: string | null;
    /** The request's `service-*` values, if a third-party service such as a forge started it. */
    service_type: string | null;
    service_id: string | null;
    service_data: string | null;
    /** 1 for a fork's pull request, whose builds must not write to anything that other builds read. */
    is_untrusted: Generated<number>;
    /**
     * Where agents fetch a forge's private repository, relative to the server's root. `repository_credentials` is then
     * the tenant's pass for that place, and the forge's own credentials stay on the server.
     */
    relay_path: string | null;
  };
  /** Each row says that a build of a tenant with a service has changed. Whoever tells the service deletes it. */
  build_changes: { id: Generated<number>; tenant: string };
  build_packages: {
    id: Generated<number>;
    tenant: string;
    name: string;
    name_key: string;
    version: string;
    version_key: string;
    /** The repository section of a published package. It is null for a package of a CI request. */
    section: string | null;
    /** Identifies the source: a published archive's SHA-256, or the id of the git commit that a CI request read. */
    checksum: string | null;
    /** 0 for a package that is not built itself, and is stored because it may hold another package's tests. */
    is_requested: number;
    /** A `PackageSpec` as JSON. */
    spec: string;
    /**
     * The digest of the buildtab that the package's jobs were made from. Another digest means that they are outdated.
     */
    plan: string;
    created_at: number;
  };
  /** The manifest of a CI request's package, for its pages: name-value pairs as JSON in UTF-8. */
  build_manifests: { package_id: number; content: Buffer };
  /** The names that each package depends on or lists as its tests, for finding the packages that refer to a name. */
  build_links: { package_id: number; tenant: string; kind: "depends" | "tests"; name_key: string };
  build_lanes: {
    id: Generated<number>;
    digest: string;
    target: string;
    target_config: string;
    /** The repository section that the lane's packages are published in. It is null for the jobs of CI requests. */
    section: string | null;
    /** `AgentRequirements` as JSON. */
    needs: string;
    last_position: number;
  };
  build_jobs: {
    id: Generated<number>;
    package_id: number;
    tenant: string;
    package_config: string;
    lane_id: number;
    /** Null once the package or the buildtab stops asking for the job. Its results stay until `brep clean`. */
    position: number | null;
    /** Since when a first result is expected. It is null for a job from before this column, which came with its package. */
    queued_at: number | null;
  };
  /** The position of the newest job that each tenant added to a lane. It tells a toolchain who has new work for it. */
  build_arrivals: { tenant: string; lane_id: number; last_position: number };
  /**
   * One row for each toolchain whose agents can build a lane. Jobs up to the position `admitted_through` have been
   * entered in `build_turns`, and the times say when such an agent first and last asked for work.
   */
  build_queues: {
    toolchain: string;
    lane_id: number;
    admitted_through: number;
    first_seen_at: Generated<number>;
    seen_at: number;
  };
  /**
   * The queue itself: one entry for each tenant that has jobs left for a toolchain in a lane, from `next_position` on.
   * `turn` is when the tenant last got a task, or else was created, in microseconds. The lowest is served next, so
   * tenants take turns and a large request cannot hold up the others.
   */
  build_turns: { tenant: string; toolchain: string; lane_id: number; next_position: number; turn: number };
  builds: {
    id: Generated<number>;
    job_id: number;
    tenant: string;
    toolchain: string;
    /** Null if the build must never be handed out again, because its tenant is archived or its job is not wanted. */
    lane_id: number | null;
    /** When someone forces a rebuild, `building` becomes `forcing`, and `built` becomes `forced`. */
    phase: "building" | "forcing" | "built" | "forced";
    /** 1 from the moment that a rebuild is forced until that rebuild has a result. */
    is_forced: number;
    /** An index into `STATUSES`, or `NO_STATUS`. */
    status: number;
    changed_at: number;
    /**
     * The soft rebuild timeout counts from the last result, even a `skip`. The hard one counts from the last real
     * build.
     */
    soft_at: number;
    hard_at: number;
    /** An `Attempt` as JSON while the build runs, and null otherwise. */
    attempt: string | null;
    /** A `ResultInfo` as JSON. */
    result: string | null;
    setup_checksum: string | null;
    agent_checksum: string | null;
    worker_checksum: string | null;
    dependency_checksum: string | null;
  };
  /**
   * A finished log is one gzip stream. A large one starts with `parts` rows of `build_log_parts`, so that no single
   * statement moves much data. `gzip` holds the rest, which is usually all of it.
   */
  build_logs: { build_id: number; operation: string; parts_id: string | null; parts: number; gzip: Buffer };
  /** Parts are written while a result is read, and no log refers to them until the result is stored. */
  build_log_parts: { build_id: number; parts_id: string; position: number; gzip: Buffer };
  /** The newest `LogPiece`s of each session, with their text as UTF-8. They are deleted with the session's row. */
  live_logs: {
    build_key: string;
    stamp: string;
    position: number;
    operation: string;
    step: string;
    line: number;
    content: Buffer;
  };
  /** When `brep builds monitor` last reported a job's delay. `toolchain` is as the operator named it. */
  build_delay_reports: { job_id: number; toolchain: string; kind: "soft" | "hard"; reported_at: number };
  /** The agents that have asked for work. `machines` is a JSON list of names. */
  build_agents: { name: string; toolchain: string; machines: string; is_custom: number; seen_at: number };
};

export const NO_STATUS = -1;

export type BuildDatabase = Kysely<BuildTables>;
export type Row<Table extends keyof BuildTables> = Selectable<BuildTables[Table]>;
export type BuildRow = Row<"builds">;
