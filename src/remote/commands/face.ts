import path from "node:path";
import { type Request, type Response, Router } from "express";
import { v4 as uuid } from "uuid";
import { Refusal } from "../../errors/refusal.js";
import { UserError } from "../../errors/user-error.js";
import { exchangeOf } from "../../http/exchange.js";
import { isExecutableFile } from "../../process/find-program.js";
import { type BuildSandbox, prepareSandbox } from "../build-sandbox.js";
import type { Face, FaceContext } from "../face.js";
import { closeSignal, requestedJob, sendStoredFile } from "../http/lookup.js";
import { tenantOf } from "../http/tenants.js";
import type { ArtifactsLocation } from "../protocol.js";
import type { Job, Outcome, RunningJob } from "../queue/job.js";
import { ARTIFACTS } from "./artifacts.js";
import { EventStream } from "./event-stream.js";
import { receiveCommand } from "./receive.js";
import { type CommandResult, runCommand, type Session } from "./run-command.js";

/** What is kept on record, and shown, of a request. */
interface Recorded {
  readonly request_id: string | undefined;
  readonly command: string;
  readonly args: readonly string[];
  readonly cwd: string;
}

type CommandJob = Job<Recorded, CommandResult>;

function artifactsOf({ id, outcome }: Job): ArtifactsLocation | undefined {
  const [archive] = outcome?.files ?? [];
  return archive && { path: `/v1/builds/${id}/${ARTIFACTS}`, size: archive.size };
}

/** `POST /v1/builds`: runs an allowed command on a source tree while its client listens. */
class CommandFace implements Face<Recorded, CommandResult> {
  readonly kind = "command";
  readonly resumable = false;
  readonly removable = true;
  readonly router = Router()
    .post("/v1/builds", (_, response) => this.build(response))
    .get(`/v1/builds/:id/${ARTIFACTS}`, (request, response) => this.download(request, response));
  private readonly sessions = new Map<string, Session>();

  constructor(
    private readonly context: FaceContext,
    private readonly sandbox: BuildSandbox,
  ) {}

  run(job: RunningJob<Recorded>): Promise<Outcome<CommandResult>> {
    const session = this.sessions.get(job.id);
    if (!session) throw new Error("the build has no client");
    return runCommand(job, session, this.sandbox, this.context.config);
  }

  describe(job: CommandJob): Record<string, unknown> {
    return { ...job.request, timed_out: job.outcome?.result?.timedOut, artifacts: artifactsOf(job) };
  }

  private async build(response: Response): Promise<void> {
    const { config, queue } = this.context;
    const clientLeft = closeSignal(response);
    await using draft = await queue.draft(`bld_${uuid().replaceAll("-", "")}`);
    const wanted = await receiveCommand(exchangeOf(response), draft, config.build);
    if (clientLeft.aborted) return;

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
    await sendStoredFile(response, path.join(queue.store.placesOf(job.id).directory, ARTIFACTS), "application/zip");
  }
}

/** The allowed variables of the server's own environment, but for those that describe its user. */
function inherited(allowed: readonly string[]): Record<string, string> {
  const names = allowed.filter((name) => !["HOME", "USER", "LOGNAME"].includes(name));
  return Object.fromEntries(
    names.flatMap((name) => (process.env[name] === undefined ? [] : [[name, process.env[name]]])),
  );
}

export async function openFace(context: FaceContext): Promise<Face> {
  const { file, build } = context.config;
  for (const [name, program] of Object.entries(build.commands)) {
    if (!isExecutableFile(program)) throw new UserError(`${file}: build.commands.${name}: ${program} is not a program`);
  }
  const sandbox = await prepareSandbox(context.config);
  return new CommandFace(context, { ...sandbox, env: { ...inherited(build.environment.allow), ...sandbox.env } });
}
