/** Times are milliseconds since 1970. */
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
};
