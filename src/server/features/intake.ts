import type { Registry } from "prom-client";
import { Gauge } from "prom-client";
import { loadAgentKeys } from "../../builds/agent-keys.js";
import type { CleanOptions } from "../../builds/expiry.js";
import { buildDatabaseOf } from "../../builds/open.js";
import { removeSessions } from "../../builds/sessions.js";
import { ci } from "../../handlers/ci.js";
import type { Intake } from "../../handlers/intake.js";
import { submit } from "../../handlers/submit.js";
import { upload } from "../../handlers/upload.js";
import type { Handler } from "../../intake/handler.js";
import type { Inbox } from "../../intake/inbox.js";
import { listSettled } from "../../intake/listing.js";
import { type InboxPlan, inboxPlans } from "../../intake/plans.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Site } from "../../site/site.js";
import type { Feature } from "../feature.js";
import { createHandler, createInbox, openLauncher } from "../inboxes.js";
import type { ServerParts } from "../parts.js";

export { checkIntake as check } from "../intake-check.js";

const RECOVERY_INTERVAL_MILLISECONDS = 3000;

/** Recovers the requests that crashed servers left unfinished, at once and then periodically until the site closes. */
async function keepRecovering(site: Site, inbox: Inbox): Promise<void> {
  let lastFailure: string | undefined;
  const recover = (): Promise<void> =>
    inbox.recover().catch((error) => {
      if (messageOf(error) !== lastFailure) site.log.error(`recovery failed, and goes on trying: ${messageOf(error)}`);
      lastFailure = messageOf(error);
    });
  let running = recover();
  const timer = setInterval(() => {
    running = running.then(recover);
  }, RECOVERY_INTERVAL_MILLISECONDS).unref();
  site.onClose(() => {
    clearInterval(timer);
    return running;
  });
  await running;
}

async function openIntake(
  site: Site,
  plan: InboxPlan,
  handler: Handler | undefined,
): Promise<Intake & { plan: InboxPlan }> {
  const inbox = createInbox(site, plan, handler);
  site.onClose(() => inbox[Symbol.asyncDispose]());
  await inbox.open();
  await keepRecovering(site, inbox);
  return { inbox, maxSize: plan.maxSize, plan };
}

function registerMetrics(metrics: Registry, inboxes: readonly Inbox[]): void {
  for (const state of ["running", "waiting"] as const) {
    new Gauge({
      name: `brep_handlers_${state}`,
      help: `Requests whose handler is ${state}.`,
      labelNames: ["kind"],
      registers: [metrics],
      collect() {
        for (const { settings } of inboxes) this.set({ kind: settings.kind.name }, settings.limiter[state]);
      },
    });
  }
}

export async function start(parts: ServerParts): Promise<Feature> {
  const { site } = parts;
  const launcher = openLauncher(site);
  const intakes: (Intake & { plan: InboxPlan })[] = [];
  for (const plan of inboxPlans(site.config))
    intakes.push(await openIntake(site, plan, await createHandler(parts, launcher, plan)));
  const inboxes = intakes.map(({ inbox }) => inbox);
  for (const inbox of inboxes) parts.inboxes.set(inbox.settings.kind.name, inbox);
  registerMetrics(parts.metrics, inboxes);

  const submissions = intakes.find(({ plan }) => plan.family === "submit");
  const ciRequests = intakes.find(({ plan }) => plan.family === "ci");
  const types = new Map(
    intakes.flatMap((intake) => (intake.plan.key === undefined ? [] : [[intake.plan.key, intake]])),
  );
  const keyDirectory = types.size > 0 ? site.config["build-bot-agent-keys"] : undefined;
  const keys = keyDirectory === undefined ? undefined : await loadAgentKeys(keyDirectory);

  return {
    functions: {
      submit: (exchange) => submit(parts, submissions, exchange),
      ci: (exchange) => ci(parts, ciRequests, exchange),
      upload: (exchange) => upload(parts, { types, keys, database: () => buildDatabaseOf(site) }, exchange),
    },
    idle: () => Promise.all(inboxes.map((inbox) => inbox.idle())),
    interrupt: () => Promise.all(inboxes.map((inbox) => inbox.interrupt())),
  };
}

async function cleanSettled(
  site: Site,
  state: "failed" | "kept",
  { before, dryRun, report }: CleanOptions,
): Promise<void> {
  // Kinds of request may share a data directory, which must be cleaned only once.
  for (const plan of new Map(inboxPlans(site.config).map((each) => [each.dataDirectory, each])).values()) {
    const old = (await listSettled(plan.dataDirectory, state)).filter(({ settled }) => settled < before);
    if (old.length === 0) continue;
    await using inbox = dryRun ? undefined : createInbox(site, plan);
    await inbox?.open();
    for (const { name, directory } of old) {
      await inbox?.data.remove(name);
      report(directory);
    }
  }
}

export const cleaners = {
  failed: (site: Site, options: CleanOptions) => cleanSettled(site, "failed", options),
  async sessions(site: Site, options: CleanOptions): Promise<void> {
    if (site.config["upload-data"].size === 0 && site.config["build-config"] === undefined) return;
    await removeSessions(await buildDatabaseOf(site), options);
  },
  requests: (site: Site, options: CleanOptions) => cleanSettled(site, "kept", options),
};
