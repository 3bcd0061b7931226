import { sql } from "kysely";
import type { Migration } from "../../platform/db/migrate.js";

// These tables and their columns are explained in builds/tables.ts.
export const up: Migration = async (database, { id, text, bytes }) => {
  const statements = [
    sql`create table build_tenants (
      id ${text} primary key,
      repository_url ${text},
      repository_type ${text},
      repository_name ${text},
      fingerprint ${text},
      interactive ${text},
      is_private integer not null,
      created_at bigint not null,
      archived_at bigint,
      archive_cause ${text},
      archive_reason ${text}
    )`,
    sql`create index build_tenants_by_age on build_tenants (created_at)`,
    sql`create index build_tenants_by_repository on build_tenants (repository_name)`,

    sql`create table build_packages (
      id ${id},
      tenant ${text} not null references build_tenants (id) on delete cascade,
      name ${text} not null,
      name_key ${text} not null,
      version ${text} not null,
      version_key ${text} not null,
      section ${text},
      checksum ${text},
      is_requested integer not null,
      spec ${text} not null,
      plan ${text} not null,
      created_at bigint not null,
      unique (tenant, name_key, version_key)
    )`,
    sql`create index build_packages_by_name on build_packages (name_key)`,

    sql`create table build_links (
      package_id bigint not null references build_packages (id) on delete cascade,
      tenant ${text} not null,
      kind ${text} not null,
      name_key ${text} not null,
      primary key (package_id, kind, name_key)
    )`,
    sql`create index build_links_by_name on build_links (tenant, kind, name_key)`,

    sql`create table build_lanes (
      id ${id},
      digest ${text} not null unique,
      target ${text} not null,
      target_config ${text} not null,
      section ${text},
      needs ${text} not null,
      last_position bigint not null
    )`,

    sql`create table build_jobs (
      id ${id},
      package_id bigint not null references build_packages (id) on delete cascade,
      tenant ${text} not null,
      package_config ${text} not null,
      lane_id bigint not null,
      position bigint
    )`,
    sql`create index build_jobs_by_package on build_jobs (package_id)`,
    sql`create index build_jobs_in_order on build_jobs (tenant, lane_id, position)`,

    sql`create table build_arrivals (
      tenant ${text} not null,
      lane_id bigint not null,
      last_position bigint not null,
      primary key (tenant, lane_id)
    )`,
    sql`create index build_arrivals_in_order on build_arrivals (lane_id, last_position)`,

    sql`create table build_queues (
      toolchain ${text} not null,
      lane_id bigint not null,
      admitted_through bigint not null,
      seen_at bigint not null,
      primary key (lane_id, toolchain)
    )`,

    sql`create table build_turns (
      tenant ${text} not null,
      toolchain ${text} not null,
      lane_id bigint not null,
      next_position bigint not null,
      turn bigint not null,
      primary key (tenant, toolchain, lane_id)
    )`,
    sql`create index build_turns_in_order on build_turns (toolchain, lane_id, turn)`,

    sql`create table builds (
      id ${id},
      job_id bigint not null references build_jobs (id) on delete cascade,
      tenant ${text} not null,
      toolchain ${text} not null,
      lane_id bigint,
      phase ${text} not null,
      is_forced integer not null,
      status integer not null,
      changed_at bigint not null,
      soft_at bigint not null,
      hard_at bigint not null,
      attempt ${text},
      result ${text},
      setup_checksum ${text},
      agent_checksum ${text},
      worker_checksum ${text},
      dependency_checksum ${text},
      unique (job_id, toolchain)
    )`,
    sql`create index builds_by_tenant on builds (tenant, changed_at)`,
    sql`create index builds_by_change on builds (toolchain, lane_id, phase, status, changed_at)`,
    sql`create index builds_by_soft_time on builds (toolchain, lane_id, phase, status, soft_at)`,
    sql`create index builds_by_hard_time on builds (toolchain, lane_id, phase, status, hard_at)`,

    sql`create table build_logs (
      build_id bigint not null references builds (id) on delete cascade,
      operation ${text} not null,
      gzip ${sql.raw(bytes)} not null,
      primary key (build_id, operation)
    )`,

    sql`create table build_agents (
      name ${text} not null,
      toolchain ${text} not null,
      machines ${text} not null,
      is_custom integer not null,
      seen_at bigint not null,
      primary key (name, toolchain)
    )`,
  ];
  for (const statement of statements) await statement.execute(database);
};
