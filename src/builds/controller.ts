import type { LogReader, ResultHeader, ResultRequest } from "../build2/protocol/result.js";
import type { BuildSession } from "../build2/protocol/session.js";
import type { TaskResponse } from "../build2/protocol/task.js";
import type { TaskRequest } from "../build2/protocol/task-request.js";
import type { Config } from "../config/config.js";
import { messageOf } from "../platform/errors/message.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Log } from "../platform/log/log.js";
import type { Mailer } from "../site/mail/mailer.js";
import type { AgentKeys } from "./agent-keys.js";
import type { Builds } from "./builds.js";
import { AgentTracker } from "./dispatch/agent-tracker.js";
import type { AssignedTask } from "./dispatch/assign-task.js";
import { checkTaskRequest, type TaskScope } from "./dispatch/check-request.js";
import { Dispatcher } from "./dispatch/dispatcher.js";
import { giveCredentials } from "./dispatch/give-credentials.js";
import { QueueWatch } from "./dispatch/queue-watch.js";
import type { FinishedBuild } from "./finished-build.js";
import type { PackedLog } from "./logs/stored.js";
import { describeBuild, messagesAbout } from "./notification.js";
import { checkResultFits, logPackerFor, recordResult } from "./results.js";
import { authenticateSession } from "./sessions.js";
import { cutoffsAt } from "./timeouts.js";
import { credentialsUrl, liveLogUrl, tenantUrl } from "./urls.js";

/** What the controller needs of the HTTP request that it answers. */
export interface AgentCaller {
  /** The server's root URL as the agent sees it, for the links in tasks and emails. */
  readonly site: string;
  readonly tenant: string;
  readonly log: Log;
}

/** A result that is late or fails authentication is only logged, since the agent could not correct it. */
async function unlessDropped<T>(session: BuildSession, log: Log, step: () => Promise<T>): Promise<T | undefined> {
  try {
    return await step();
  } catch (error) {
    if (!(error instanceof Refusal) || error.status === 400) throw error;
    log.warning(`result of ${describeBuild(session)} is dropped: ${error.message}`);
    return undefined;
  }
}

/** Gives agents their tasks and takes their results. */
export class BuildController {
  readonly queue: QueueWatch;
  private readonly dispatcher: Dispatcher;
  private readonly agentTracker: AgentTracker;

  constructor(
    private readonly builds: Builds,
    private readonly config: Config,
    /** The trusted agents' keys, or `undefined` if agents need not authenticate. */
    private readonly keys: AgentKeys | undefined,
    private readonly mailer: Mailer | undefined,
  ) {
    this.queue = new QueueWatch(builds.database);
    this.dispatcher = new Dispatcher(builds.database, builds.selector, config["build-package-order"] === "random");
    this.agentTracker = new AgentTracker(builds.database);
  }

  /** Assigns a task to the agent, or resolves to `undefined` if there is no work for it. */
  async takeTask(request: TaskRequest, scope: TaskScope, caller: AgentCaller): Promise<TaskResponse | undefined> {
    const checked = checkTaskRequest(request, scope, this.keys, this.config["build-interactive-login"]);
    if (!checked) return undefined;
    await this.agentTracker.record(checked, caller.log);

    const { task, aborted = [] } = await this.dispatcher.dispatch(checked, cutoffsAt(this.config, Date.now()));
    for (const finished of aborted) await this.mailResult(finished, caller);
    if (!task) return undefined;
    if (task.build.tenant) caller.log.reference = task.build.tenant;
    caller.log.info(`task ${describeBuild(task.build)} goes to ${request.agent}`);
    if (task.lacksCredentials && !this.keys) {
      caller.log.warning(
        "the task leaves out its repository's credentials; set build-bot-agent-keys or build-credentials",
      );
    }
    return this.responseOf(task, caller);
  }

  /** Resolves to the credentials of a task's repository, for the agent that proves the key that the task went to. */
  async giveCredentials(session: BuildSession, signature: Buffer, { site, log }: AgentCaller): Promise<string> {
    if (session.tenant) log.reference = session.tenant;
    const url = credentialsUrl(site, session.tenant);
    const credentials = await giveCredentials(this.builds.database, this.keys, session, { url, signature });
    log.info(`the agent of ${describeBuild(session)} has proved its key, and gets the repository's credentials`);
    return credentials;
  }

  /**
   * Checks a result's session and signature, before its logs are read. Resolves to the function to read them with, or
   * to `undefined` if the result is not wanted.
   */
  admitResult(
    session: BuildSession,
    { signature }: ResultHeader,
    { log }: AgentCaller,
  ): Promise<LogReader<PackedLog> | undefined> {
    if (session.tenant) log.reference = session.tenant;
    return unlessDropped(session, log, async () => {
      if (!this.builds.buildtab.find(session.target, session.targetConfig)) {
        throw new Refusal(410, "session expired: its configuration has left the buildtab");
      }
      await authenticateSession(this.builds.database, this.keys, session, signature);
      return logPackerFor(this.builds.database, session);
    });
  }

  /** Stores a result that has been admitted, unless its session has ended in the meantime. */
  async takeResult(session: BuildSession, request: ResultRequest<PackedLog>, caller: AgentCaller): Promise<void> {
    checkResultFits(session, request.result);
    await unlessDropped(session, caller.log, async () => {
      const finished = await recordResult(this.builds.database, this.keys, session, request);
      caller.log.info(`result of ${describeBuild(session)}: ${request.result.status}`);
      if (finished) await this.mailResult(finished, caller);
    });
  }

  private responseOf({ build, lacksCredentials, ...assigned }: AssignedTask, { site }: AgentCaller): TaskResponse {
    const base = tenantUrl(site, build.tenant);
    const types = [...this.config["upload-data"].keys()].filter(
      (type) =>
        // What a fork built must not be signed with an agent's key or served by this site.
        !assigned.isUntrusted &&
        !this.config["upload-toolchain-exclude"].get(type)?.includes(build.toolchainName) &&
        !this.config["upload-repository-exclude"].get(type)?.includes(build.repositoryName),
    );
    const uploadUrls = new Map(types.map((type) => [type, `${base}?upload=${encodeURIComponent(type)}`]));
    const credentials = lacksCredentials && this.keys ? { credentialsUrl: credentialsUrl(site, build.tenant) } : {};
    const logUrl = liveLogUrl(site, build.tenant);
    return { ...assigned, ...credentials, resultUrl: `${base}?build-result`, uploadUrls, logUrl };
  }

  /** Failures are only logged: the result is stored already, so a mail problem must not fail the agent's request. */
  private async mailResult(finished: FinishedBuild, { site, log }: AgentCaller): Promise<void> {
    if (!this.mailer) return;
    const rules = { buildtab: this.builds.buildtab, toolchains: this.config["build-toolchain-email"], site };
    try {
      for (const message of await messagesAbout(this.builds.database, finished, rules))
        await this.mailer.send(message, log);
    } catch (error) {
      log.error(`unable to mail the result of ${describeBuild(finished.job.key)}: ${messageOf(error)}`);
    }
  }
}
