// The messages of a command build: what `build-cli` sends to `POST /v1/builds`, and the events that it gets back.

export interface BuildMetadata {
  readonly schema_version: string;
  readonly request_id?: string | undefined;
  readonly command: string;
  readonly args: readonly string[];
  readonly cwd?: string | undefined;
  readonly timeout_sec?: number | undefined;
  readonly artifacts: { readonly include: readonly string[]; readonly exclude: readonly string[] };
  readonly env: Readonly<Record<string, string>>;
  /** Sends the command's stdout and stderr through one pipe, which is the only way to keep their order. */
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
