// What `build-cli` and `POST /v1/builds` say to each other.

export interface BuildMetadata {
  readonly schema_version: string;
  readonly request_id?: string | undefined;
  readonly command: string;
  readonly args: readonly string[];
  readonly cwd?: string | undefined;
  readonly timeout_sec?: number | undefined;
  readonly artifacts: { readonly include: readonly string[]; readonly exclude: readonly string[] };
  readonly env: Readonly<Record<string, string>>;
  /** Gives the command one pipe for both outputs, the only way to keep the order between them. */
  readonly merge_output?: boolean;
}

export interface ArtifactsLocation {
  readonly path: string;
  readonly size: number;
}

export interface ExitEvent {
  readonly type: "exit";
  readonly code: number;
  readonly timed_out: boolean;
  readonly artifacts?: ArtifactsLocation | undefined;
}

export type BuildEvent =
  | { readonly type: "build"; readonly id: string; readonly status: "started" }
  | { readonly type: "build"; readonly id: string; readonly status: "queued"; readonly queue_position: number }
  | { readonly type: "stdout" | "stderr"; readonly data: string }
  | { readonly type: "error"; readonly code: string; readonly message?: string; readonly pattern?: string }
  | ExitEvent;
