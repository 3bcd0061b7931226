import { randomUUID } from "node:crypto";
import path from "node:path";
import type { TaskResponse } from "../../build2/protocol/task.js";
import type { InteractiveMode, Machine } from "../../build2/protocol/task-request.js";
import type { Log } from "../../platform/log/log.js";
import type { Builder } from "../build/builder.js";
import { BuildWorkspace } from "../build/workspace.js";
import { fingerprintOf } from "../signing/keys.js";
import { type ControllerClient, RequestFailure, withoutLogin } from "./client.js";
import type { MachineOffer } from "./offer.js";
import { Backoff, pause } from "./retry.js";

/** The longest delay before retrying a failing controller, as a multiple of `poll-seconds`. */
export const FAILURE_FACTOR = 6;
/** Limits how often an agent asks a controller that keeps queuing jobs which are for other agents. */
const SHORTEST_REST_SECONDS = 0.2;

export interface PollSettings {
  readonly controllers: readonly string[];
  readonly offers: readonly MachineOffer[];
  readonly auxiliaries: readonly Machine[];
  readonly builder: Builder;
  readonly client: ControllerClient;
  readonly interactive: InteractiveMode;
  readonly pollSeconds: number;
  /** The directory in which each task gets its workspace. */
  readonly directory: string;
  readonly log: Log;
}

export interface Assignment {
  /** The URL of the controller that gave the task. */
  readonly controller: string;
  readonly response: TaskResponse;
  readonly offer: MachineOffer;
  readonly workspace: BuildWorkspace;
}

interface PollOutcome {
  readonly assignment?: Assignment;
  /** How long to rest before the next poll. */
  readonly seconds?: number;
  readonly queueMark?: string | undefined;
}

interface Controller {
  readonly url: string;
  readonly idle: Backoff;
  readonly failing: Backoff;
  /** The last message logged about this controller, so that the same message is not logged on every poll. */
  state: string;
}

/** Checks a challenge's form. The agent signs it unhashed, so any other text could be a forged artifact's digest. */
const isChallenge = (text: string): boolean => /^[0-9a-f]{64}$/i.test(text);

/**
 * Asks the controllers for tasks in turn. The longer a controller has had no task, the less often it is asked, but one
 * that announces new jobs is asked at once.
 */
export class Poller {
  /** Each promise resolves when it is time to ask its controller. */
  private readonly due = new Map<Controller, Promise<Controller>>();
  private readonly offers: MachineOffer[];

  constructor(private readonly settings: PollSettings) {
    const { pollSeconds } = settings;
    this.offers = [...settings.offers];
    for (const url of settings.controllers) {
      const controller = {
        url,
        idle: new Backoff(pollSeconds / 16, pollSeconds),
        failing: new Backoff(pollSeconds / 8, pollSeconds * FAILURE_FACTOR),
        state: "",
      };
      this.due.set(controller, Promise.resolve(controller));
    }
  }

  /** Resolves to the next task, or to `undefined` once `stop` aborts. Only `interrupt` cancels a running request. */
  async next(stop: AbortSignal, interrupt: AbortSignal): Promise<Assignment | undefined> {
    for (;;) {
      const controller = await Promise.race(this.due.values());
      if (stop.aborted) return undefined;
      const { assignment, seconds = 0, queueMark } = await this.poll(controller, interrupt);
      // Of the controllers that are due, the race picks the first, so this one goes to the back.
      this.due.delete(controller);
      this.due.set(controller, this.rest(controller, seconds, queueMark, stop));
      if (assignment) return assignment;
    }
  }

  private async poll(controller: Controller, signal: AbortSignal): Promise<PollOutcome> {
    try {
      const outcome = await this.ask(controller.url, signal);
      this.report(controller, "info", `taking tasks from ${withoutLogin(controller.url)}`);
      controller.failing.reset();
      if (!outcome.assignment) return { ...outcome, seconds: controller.idle.delay() };
      controller.idle.reset();
      return outcome;
    } catch (error) {
      if (!(error instanceof RequestFailure)) throw error;
      this.report(controller, "warning", `${error.message}${this.adviceOn(error)}; will keep trying`);
      return { seconds: Math.max(controller.failing.delay(), Math.min(error.retryAfterSeconds, 3600)) };
    }
  }

  /** Resolves after `seconds`, or earlier if the controller has given a mark and then says that it has new jobs. */
  private async rest(controller: Controller, seconds: number, mark: string | undefined, stop: AbortSignal) {
    const end = performance.now() + seconds * 1000;
    const secondsLeft = (): number => Math.max(0, end - performance.now()) / 1000;
    try {
      while (mark !== undefined && secondsLeft() > SHORTEST_REST_SECONDS) {
        await pause(SHORTEST_REST_SECONDS, stop);
        if (await this.settings.client.waitForJobs(controller.url, mark, secondsLeft(), stop)) return controller;
      }
    } catch (error) {
      // The next poll reports a failure that lasts.
      if (!(error instanceof RequestFailure)) throw error;
    }
    await pause(secondsLeft(), stop);
    return controller;
  }

  private async ask(url: string, signal: AbortSignal): Promise<PollOutcome> {
    const { auxiliaries, builder, client, interactive, directory, log } = this.settings;
    const workspace = new BuildWorkspace(path.join(directory, randomUUID()));
    let oldestMark: string | undefined;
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
        machines: [offer.header, ...auxiliaries],
      };
      const { response, queueMark } = await client.requestTask(url, request, signal, log);
      oldestMark ??= queueMark;
      if (response?.challenge !== undefined && !isChallenge(response.challenge)) {
        throw new RequestFailure(`${withoutLogin(url)} sent a challenge that is not 64 hexadecimal digits`);
      }
      if (response) return { assignment: { controller: url, response, offer, workspace } };
    }
    return { queueMark: oldestMark };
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
