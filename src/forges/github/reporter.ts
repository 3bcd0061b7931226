import type { Config } from "../../config/config.js";
import { type ForgeCall, GiveUp, type ReportMemory } from "../forge.js";
import type { Report } from "../report.js";
import { hasStatus } from "./api.js";
import type { App } from "./app.js";
import { CheckWriter, type SentCheck } from "./check-writer.js";
import { abandonedCheck, buildChecks, type Check, conclusionCheck } from "./checks.js";
import type { RepositoryData } from "./repository.js";

/** A build's check is created, started and completed. */
const CALLS_PER_BUILD = 3;

const WHY_AGGREGATE = {
  detailed: undefined,
  "too-many": "there are so many",
  "rate-limited": "GitHub's rate limit does not allow it",
};

/** How one attempt is reported. */
interface Plan {
  readonly attempt: number;
  /** How many calls the attempt may use. It is absent if there is no limit. */
  readonly budget?: number | undefined;
  /** It is chosen when the first build could get a check. */
  readonly mode?: keyof typeof WHY_AGGREGATE | undefined;
}

export interface ReportState {
  readonly plan: Plan | undefined;
  readonly checks: readonly (readonly [name: string, SentCheck])[];
  /** Set while a report is being sent, and left so by a crash or a failed call. GitHub may then know more than `checks`. */
  readonly isUncertain: boolean;
}

function chooseMode({ budget = Infinity }: Plan, { builds }: Report, config: Config): Plan["mode"] {
  if (builds.every(({ toolchainName }) => toolchainName === "")) return undefined;
  if (builds.length > (config["ci-github-builds-aggregate-report"] || Infinity)) return "too-many";
  return builds.length * CALLS_PER_BUILD > budget ? "rate-limited" : "detailed";
}

/** The checks that the commit should have. The conclusion is first, so that a rate limit delays it least. */
function checksOf(report: Report, { budget = Infinity, mode }: Plan, appName: string): [Check, ...Check[]] {
  const checks = mode === "detailed" ? buildChecks(report) : [];
  const updates = Math.max(0, budget - checks.length * CALLS_PER_BUILD);
  return [conclusionCheck(report, { appName, aggregateBecause: mode && WHY_AGGREGATE[mode], updates }), ...checks];
}

/** Makes the checks on GitHub show the state of a run. */
export async function sendReport(
  { app, config }: { readonly app: App; readonly config: Config },
  report: Report<RepositoryData>,
  memory: ReportMemory<ReportState>,
  { log, signal }: ForgeCall,
): Promise<void> {
  const { state } = memory;
  const client = app.client(report.repository.data, signal);
  const writer = new CheckWriter(client, report, new Map(state?.checks), log);
  let plan = state?.plan;
  let isSending = false;
  const save = (isUncertain: boolean): Promise<void> => memory.save({ plan, checks: [...writer.sent], isUncertain });

  async function send(check: Check): Promise<void> {
    if (writer.isCurrent(check)) return;
    if (!isSending) await save(true);
    isSending = true;
    await writer.write(check);
  }

  try {
    if (state?.isUncertain) await writer.recover();
    if (plan?.attempt !== report.attempt) {
      // Builds that once had checks keep them, or those checks would show an old result for ever.
      const fresh: Plan = { attempt: report.attempt, mode: plan?.mode === "detailed" ? plan.mode : undefined };
      // The reply to the attempt's first call tells how much of the rate limit is left.
      await send(checksOf(report, fresh, app.settings.name)[0]);
      plan = { ...fresh, budget: client.rateLimit.budget(config["ci-github-max-jobs-per-window"]) };
    }
    plan = { ...plan, mode: plan.mode ?? chooseMode(plan, report, config) };

    const checks = checksOf(report, plan, app.settings.name);
    const names = new Set(checks.map(({ name }) => name));
    const abandoned = [...writer.sent].filter(([name, { openId }]) => openId !== undefined && !names.has(name));
    for (const check of [...checks, ...abandoned.map(([name]) => abandonedCheck(report, name))]) await send(check);
  } catch (error) {
    if (isSending) await save(true);
    throw hasStatus(error, 404) ? new GiveUp(`the repository is gone: ${error.message}`) : error;
  }
  if (isSending || state?.isUncertain || plan.mode !== state?.plan?.mode) await save(false);
}
