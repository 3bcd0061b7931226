import { randomUUID } from "node:crypto";
import path from "node:path";
import type { TaskResponse } from "../../build2/protocol/task.js";
import type { InteractiveMode } from "../../build2/protocol/task-request.js";
import type { Log } from "../../platform/log/log.js";
import type { Builder } from "../build/builder.js";
import { BuildWorkspace } from "../build/workspace.js";
import { fingerprintOf } from "../signing/keys.js";
import { type ControllerClient, RequestFailure, withoutLogin } from "./client.js";
import type { MachineOffer } from "./offer.js";
import { Backoff, pause } from "./retry.js";

/** The longest delay before retrying a failing controller, as a multiple of `poll-seconds`. */
export const FAILURE_FACTOR = 6;

export interface PollSettings {
  readonly controllers: readonly string[];
  readonly offers: readonly MachineOffer[];
  readonly builder: Builder;
  readonly client: ControllerClient;
  readonly interactive: InteractiveMode;
  readonly pollSeconds: number;
  /** The directory in which each task gets its workspace. */
  readonly directory: string;
  readonly log: Log;
}

export interface Assignment {
  readonly response: TaskResponse;
  readonly offer: MachineOffer;
  readonly workspace: BuildWorkspace;
}

interface Controller {
  readonly url: string;
  readonly idle: Backoff;
  readonly failing: Backoff;
  due: number;
  /** The last message logged about this controller, so that the same message is not logged on every poll. */
  state: string;
}

/** Checks a challenge's form. The agent signs it unhashed, so any other text could be a forged artifact's digest. */
const isChallenge = (text: string): boolean => /^[0-9a-f]{64}$/i.test(text);

/** Asks the controllers for tasks in turn. The longer a controller has had no task, the less often it is asked. */
export class Poller {
  private readonly controllers: Controller[];
  private readonly offers: MachineOffer[];

  constructor(private readonly settings: PollSettings) {
    const { pollSeconds } = settings;
    this.offers = [...settings.offers];
    this.controllers = settings.controllers.map((url) => ({
      url,
      idle: new Backoff(pollSeconds / 16, pollSeconds),
      failing: new Backoff(pollSeconds / 8, pollSeconds * FAILURE_FACTOR),
      due: 0,
      state: "",
    }));
  }

  /** Resolves to the next task, or to `undefined` once `stop` aborts. Only `interrupt` cancels a running request. */
  async next(stop: AbortSignal, interrupt: AbortSignal): Promise<Assignment | undefined> {
    for (;;) {
      const controller = this.controllers.reduce((first, other) => (other.due < first.due ? other : first));
      await pause(Math.max(0, controller.due - performance.now()) / 1000, stop);
      if (stop.aborted) return undefined;
      const assignment = await this.poll(controller, interrupt);
      if (assignment) return assignment;
    }
  }

  private async poll(controller: Controller, signal: AbortSignal): Promise<Assignment | undefined> {
    let delay = 0;
    try {
      const assignment = await this.ask(controller.url, signal);
      this.report(controller, "info", `taking tasks from ${withoutLogin(controller.url)}`);
      controller.failing.reset();
      if (assignment) controller.idle.reset();
      else delay = controller.idle.delay();
      return assignment;
    } catch (error) {
      if (!(error instanceof RequestFailure)) throw error;
      this.report(controller, "warning", `${error.message}${this.adviceOn(error)}; will keep trying`);
      delay = Math.max(controller.failing.delay(), Math.min(error.retryAfterSeconds, 3600));
      return undefined;
    } finally {
      controller.due = performance.now() + delay * 1000;
    }
  }

  private async ask(url: string, signal: AbortSignal): Promise<Assignment | undefined> {
    const { builder, client, interactive, directory, log } = this.settings;
    const workspace = new BuildWorkspace(path.join(directory, randomUUID()));
    for (const offer of [...this.offers]) {
      // The machines take turns at being offered first, so that one with many tasks cannot starve the others.
      this.offers.push(...this.offers.splice(0, 1));
      const request = {
        agent: builder.name,
        toolchainName: offer.toolchainName,
        toolchainVersion: offer.toolchainVersion,
        interactiveMode: interactive,
        interactiveLogin: interactive === "false" ? undefined : `brep sandbox --enter ${workspace.breakpoint}`,
        fingerprint: fingerprintOf(builder.key),
        machines: [offer.header],
      };
      const response = await client.requestTask(url, request, signal, log);
      if (response?.challenge !== undefined && !isChallenge(response.challenge)) {
        throw new RequestFailure(`${withoutLogin(url)} sent a challenge that is not 64 hexadecimal digits`);
      }
      if (response) return { response, offer, workspace };
    }
    return undefined;
  }

  private adviceOn({ status }: RequestFailure): string {
    if (status === 501) return " (the server has no build-config)";
    if (status === 404 || status === 405) return " (is this the root of a brep server?)";
    return status === 401 || status === 403 ? " (is the agent's public key in its build-bot-agent-keys?)" : "";
  }

  private report(controller: Controller, level: "info" | "warning", state: string): void {
    if (state !== controller.state) this.settings.log[level](state);
    controller.state = state;
  }
}
