import { existsSync } from "node:fs";
import path from "node:path";
import { makeDirectory } from "../../fsops/durable.js";
import { acquireLock, type Lock, LockTimeout } from "../../fsops/lock.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Log } from "../../platform/log/log.js";
import { AllowList } from "../../platform/net/allow-list.js";
import { thisProcess } from "../../platform/process/identity.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import { Auxiliaries } from "../auxiliary/auxiliaries.js";
import {
  auxiliaryMachineOf,
  offeredAuxiliaries,
  prepareAuxiliaries,
  warnOfSharedKernel,
} from "../auxiliary/machine.js";
import { type Builder, openBuilder, openMachine } from "../build/builder.js";
import { checksumOf } from "../build/checksum.js";
import { buildsAtOnce } from "../build/cores.js";
import { BuildFailure } from "../build/request.js";
import { Caches } from "../cache/caches.js";
import { CacheStore } from "../cache/store.js";
import { type AgentConfig, agentDirectory, mebibytes } from "../config.js";
import { fingerprintOf, publicKeyFile } from "../signing/keys.js";
import { ControllerClient, withoutLogin } from "./client.js";
import { type MachineOffer, offerOf } from "./offer.js";
import { Outbox } from "./outbox.js";
import { FAILURE_FACTOR, Poller } from "./poll.js";
import { type TaskContext, TaskRunner } from "./task-runner.js";

/** How long to wait for the state directory's lock. A killed agent's lock goes stale within this time. */
const LOCK_SECONDS = 13;

/** The signals for the three stages of shutting down, in the order in which they abort. */
export interface StopSignals {
  /** The agent takes no more tasks. */
  readonly stop: AbortSignal;
  /** The agent stops its running builds and reports them as interrupted, so that they are queued again. */
  readonly interrupt: AbortSignal;
  /** The agent stops waiting for controllers to answer. */
  readonly giveUp: AbortSignal;
}

function reportCompilerCache({ machine: { compilers }, header: { name } }: MachineOffer, log: Log): void {
  if (typeof compilers === "string") log.warning(`machine ${name} caches no compilations: ${compilers}`);
  else log.info(`machine ${name} caches compilations with ${compilers.version}`);
}

/** Opens the agent's key and machines, checks that they are usable, and logs what it found. */
async function prepareAgent(config: AgentConfig, log: Log, signal: AbortSignal) {
  const builder: Builder = await openBuilder(config, log);
  if (builder.key.asymmetricKeyType !== "rsa") throw new UserError(`${builder.keyFile}: an agent's key must be RSA`);
  const publicKey = publicKeyFile(builder.keyFile);
  const known = existsSync(publicKey) ? publicKey : `the public half of ${builder.keyFile}`;
  log.info(`key ${fingerprintOf(builder.key)}: a server with build-bot-agent-keys needs ${known} there`);

  const offers: MachineOffer[] = [];
  const progress = { signal, onOutput: (chunk: Buffer) => log.info(chunk.toString().trimEnd()) };
  for (const machine of config.machine) {
    const offer = offerOf(await openMachine(builder, machine, progress, { triesGuest: true }), machine);
    const identity = ({ header, toolchainName, toolchainVersion }: MachineOffer): string =>
      `machine ${header.name} with toolchain ${toolchainName}-${toolchainVersion}`;
    if (offers.some((other) => identity(other) === identity(offer))) {
      throw new UserError(`${identity(offer)} is there twice; give each [[machine]] a name of its own`);
    }
    const shown = offer.machine.environment.tools?.map((directory) => `; shows ${directory}`).join("") ?? "";
    log.info(`${identity(offer)}: ${offer.header.summary}${shown}`);
    if (config["cache-mib"] > 0) reportCompilerCache(offer, log);
    offers.push(offer);
  }
  const auxiliaries = config.auxiliary.map(auxiliaryMachineOf);
  await prepareAuxiliaries(builder, auxiliaries, progress);
  warnOfSharedKernel(
    auxiliaries,
    offers.map(({ machine }) => machine),
    log,
  );
  for (const { header } of auxiliaries) log.info(`auxiliary machine ${header.name}: ${header.summary}`);
  return { builder, offers, auxiliaries };
}

/** Does all that an agent does before it asks for tasks, and starts each auxiliary machine once. */
export async function checkAgent(config: AgentConfig, log: Log, signal: AbortSignal): Promise<void> {
  const { builder, auxiliaries } = await prepareAgent(config, log, signal);
  try {
    for (const machine of auxiliaries) {
      await using _trial = await Auxiliaries.start(builder, [{ label: "", machine }], signal, (text) => log.info(text));
    }
  } catch (error) {
    if (!(error instanceof BuildFailure)) throw error;
    for (const line of error.details ? error.details.split("\n") : []) log.info(line);
    throw new UserError(error.message);
  }
}

async function lockState(directory: string): Promise<Lock> {
  await makeDirectory(directory, 0o700);
  try {
    return await acquireLock(path.join(directory, "running"), LOCK_SECONDS, { owner: thisProcess() });
  } catch (error) {
    if (!(error instanceof LockTimeout)) throw error;
    throw new UserError(`another agent uses ${directory}; raise its --builds, or give this one another --state-dir`);
  }
}

/** Takes tasks until `stop` aborts, and resolves once every one of them is reported. */
export async function runAgent(config: AgentConfig, version: string, log: Log, given: StopSignals): Promise<void> {
  const { controllers, "poll-seconds": pollSeconds } = config;
  const state = agentDirectory(config);
  if (controllers.length === 0) throw new UserError("no server to ask for tasks: give --controller URL");
  await using lock = await lockState(state);
  // An agent that takes the directory over removes the builds in it, so they are given back instead of failing.
  const orLost = (signal: AbortSignal): AbortSignal => AbortSignal.any([signal, lock.lost]);
  const signals = { ...given, stop: orLost(given.stop), interrupt: orLost(given.interrupt) };
  const { builder, offers, auxiliaries } = await prepareAgent(config, log, signals.stop);

  const allowed = [...controllers.map((url) => new URL(url).origin), ...config.allow];
  log.info(`sources may come from ${allowed.join(", ")}`);
  const client = new ControllerClient(controllers);
  const retryPolicy = {
    seconds: config["retry-seconds"],
    longestDelay: pollSeconds * FAILURE_FACTOR,
    signal: signals.interrupt,
  };
  const outbox = new Outbox(path.join(state, "results"), client, retryPolicy, signals.giveUp);
  const context: TaskContext = {
    builder,
    auxiliaries,
    policy: {
      allowList: new AllowList(allowed),
      logins: [...controllers, ...config.logins, ...config.mirrors],
      mirrors: config.mirrors,
      limits: config.limits,
    },
    client,
    outbox,
    retryPolicy,
    uploads: config.upload,
    agentChecksum: checksumOf(version),
    interrupt: signals.interrupt,
  };

  const directory = path.join(state, "builds");
  await removeTree(directory);
  const caches = new Caches(await CacheStore.open(path.join(state, "cache"), mebibytes(config["cache-mib"]), log));
  const leftovers = [...(await outbox.open(log))].map(([id, pending]) => outbox.deliver(id, pending, log));
  const poller = new Poller({
    controllers,
    offers,
    auxiliaries: offeredAuxiliaries(auxiliaries).map(({ header }) => header),
    builder,
    client,
    interactive: config.interactive,
    pollSeconds,
    directory,
    log,
  });

  const running = new Set<Promise<unknown>>();
  while (!signals.stop.aborted) {
    const assignment = await poller.next(signals.stop, signals.giveUp);
    if (!assignment) break;
    const { controller, response, offer, workspace } = assignment;
    const taskLog = log.about(`${response.task.name}/${response.task.version}`);
    const taskCaches = caches.forTask(withoutLogin(controller).href, response);
    const taskContext = { ...context, policy: { ...context.policy, controller } };
    const job = new TaskRunner(taskContext, response, offer.machine, workspace, taskCaches, taskLog)
      .run()
      .catch((error) => taskLog.error(messageOf(error)))
      .finally(() => running.delete(job));
    running.add(job);
    if (running.size >= buildsAtOnce(config)) await Promise.race(running);
  }
  await Promise.all([...running, ...leftovers]);
  if (lock.lost.aborted) throw new UserError(`another agent has taken over ${state}`);
  log.info("stopped");
}
