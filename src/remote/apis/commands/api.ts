import path from "node:path";
import { type Request, type Response, Router } from "express";
import { v4 as uuid } from "uuid";
import { Refusal } from "../../../platform/errors/refusal.js";
import { UserError } from "../../../platform/errors/user-error.js";
import { exchangeOf } from "../../../platform/http/exchange.js";
import { isExecutableFile } from "../../../platform/process/find-program.js";
import type { Environments } from "../../../sandbox/environments/environments.js";
import { guestChoiceOf } from "../../config/guest.js";
import { closeSignal, requestedJob, sendStoredFile } from "../../http/lookup.js";
import { tenantOf } from "../../http/tenants.js";
import type { ArtifactsLocation } from "../../protocol.js";
import type { JobOutcome, RemoteJob, RunningJob } from "../../queue/job.js";
import { type BuildSandbox, prepareSandbox } from "../build-sandbox.js";
import { openHostEnvironments } from "../guests.js";
import type { JobApi, JobApiContext } from "../job-api.js";
import { ARTIFACTS } from "./artifacts.js";
import { EventStream } from "./event-stream.js";
import { receiveCommand } from "./receive.js";
import { type CommandResult, type CommandSession, runCommand } from "./run-command.js";

/** The part of a request that is stored and shown. It leaves out the environment, which may hold secrets. */
interface StoredRequest {
  readonly request_id: string | undefined;
  readonly command: string;
  readonly args: readonly string[];
  readonly cwd: string;
}

type CommandJob = RemoteJob<StoredRequest, CommandResult>;

function artifactsOf({ id, outcome }: RemoteJob): ArtifactsLocation | undefined {
  const [archive] = outcome?.files ?? [];
  return archive && { path: `/v1/builds/${id}/${ARTIFACTS}`, size: archive.size };
}

/** Serves `POST /v1/builds`, which runs an allowed command on a source tree and streams its output to the client. */
class CommandApi implements JobApi<StoredRequest, CommandResult> {
  readonly kind = "command";
  readonly resumable = false;
  readonly removable = true;
  readonly router = Router()
    .post("/v1/builds", (_, response) => this.build(response))
    .get(`/v1/builds/:id/${ARTIFACTS}`, (request, response) => this.download(request, response));
  private readonly sessions = new Map<string, CommandSession>();

  constructor(
    private readonly context: JobApiContext,
    private readonly sandbox: BuildSandbox,
    private readonly environments: Environments,
  ) {}

  async run(job: RunningJob<StoredRequest>): Promise<JobOutcome<CommandResult>> {
    const session = this.sessions.get(job.id);
    if (!session) throw new Error("the build has no client");
    const { config } = this.context;
    await using lease = await this.environments.acquire(guestChoiceOf(config.sandbox), { signal: job.signal });
    return await runCommand(job, session, { lease, sandbox: this.sandbox }, config);
  }

  describe(job: CommandJob): Record<string, unknown> {
    return { ...job.request, timed_out: job.outcome?.result?.timedOut, artifacts: artifactsOf(job) };
  }

  private async build(response: Response): Promise<void> {
    const { config, queue } = this.context;
    const clientLeft = closeSignal(response);
    await using draft = await queue.draft(`bld_${uuid().replaceAll("-", "")}`);
    const wanted = await receiveCommand(exchangeOf(response), draft, config.build, clientLeft).catch((error) => {
      if (!clientLeft.aborted || error !== clientLeft.reason) throw error;
    });
    if (!wanted || clientLeft.aborted) return;

    const { id } = draft;
    const events = new EventStream(response);
    this.sessions.set(id, { request: wanted, events });
    using _session = { [Symbol.dispose]: () => void this.sessions.delete(id) };
    const recorded = { request_id: wanted.requestId, command: wanted.command, args: wanted.args, cwd: wanted.cwd };
    const { ended } = await draft.submit(this, tenantOf(response), recorded);

    const position = queue.position(id);
    if (position) events.send({ type: "build", id, status: "queued", queue_position: position });
    if (clientLeft.aborted) void queue.cancel(id);
    clientLeft.addEventListener("abort", () => void queue.cancel(id));

    const job = (await ended) as CommandJob;
    const { exitCode = 1, error, result } = job.outcome ?? {};
    events.end(
      { type: "exit", code: exitCode, timed_out: result?.timedOut ?? false, artifacts: artifactsOf(job) },
      error === undefined ? undefined : { code: job.status, message: error },
    );
  }

  private async download(request: Request, response: Response): Promise<void> {
    const { queue } = this.context;
    const job = await requestedJob(queue, request, response);
    if (job.kind !== this.kind || !artifactsOf(job)) throw new Refusal(404, "the build has no artifacts");
    await sendStoredFile(
      response,
      path.join(queue.store.directoriesOf(job.id).directory, ARTIFACTS),
      "application/zip",
    );
  }
}

/** The variables that builds inherit from the server. Those that describe the server's own user are left out. */
function inherited(allowed: readonly string[]): Record<string, string> {
  const names = allowed.filter((name) => !["HOME", "USER", "LOGNAME"].includes(name));
  return Object.fromEntries(
    names.flatMap((name) => (process.env[name] === undefined ? [] : [[name, process.env[name]]])),
  );
}

export async function openCommandApi(context: JobApiContext): Promise<JobApi> {
  const { file, build } = context.config;
  for (const [name, program] of Object.entries(build.commands)) {
    if (!isExecutableFile(program)) throw new UserError(`${file}: build.commands.${name}: ${program} is not a program`);
  }
  const sandbox = await prepareSandbox(context.config);
  const environments = await openHostEnvironments(context, guestChoiceOf(context.config.sandbox), "sandbox");
  return new CommandApi(
    context,
    { ...sandbox, env: { ...inherited(build.environment.allow), ...sandbox.env } },
    environments,
  );
}
