import { readdir, readFile } from "node:fs/promises";
import path from "node:path";
import type { Command } from "commander";
import { createBuiltinParts } from "../../builtin/parts.js";
import { type Config, loadConfig } from "../../config/config.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { type FailedRequest, listFailed, possiblePlans } from "../../intake/failed-requests.js";
import { type InboxPlan, inboxPlans } from "../../intake/plans.js";
import { OVERRIDES_FILE, REQUEST_FILE, RESULT_FILE, serializeResult } from "../../intake/result.js";
import { readStoredResult } from "../../intake/stored.js";
import { isoTime } from "../../manifest/time.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { hideCredentials } from "../../platform/net/credentials.js";
import { createHandler, createInbox, openLauncher } from "../../server/inboxes.js";
import { openSite } from "../../site/site.js";
import { printColumns } from "../columns.js";
import { configOption } from "../config-option.js";

/** Finds a failed request by its directory's name, or the latest one with that reference. */
async function findFailed(config: Config, wanted: string): Promise<FailedRequest> {
  const name = path.basename(wanted);
  const failed = (await listFailed(inboxPlans(config))).findLast(
    (each) => each.name === name || each.reference === name,
  );
  if (!failed) throw new UserError(`there is no failed request ${wanted}; see 'brep failed list'`);
  return failed;
}

/** Hides credentials in a manifest's text. One that has any is shown unwrapped, since they may span a line break. */
function withoutSecrets(text: string): string {
  const unwrapped = text.replace(/(?<!^|^[\w-]+:)\\\r?\n/gm, "");
  const hidden = hideCredentials(unwrapped);
  return hidden === unwrapped ? text : hidden;
}

const kindsOf = (plans: readonly InboxPlan[]): string => plans.map(({ kind }) => kind.name).join(",");

/** Chooses the inbox whose handler gets a request. It never guesses between handlers that differ. */
async function choosePlan(failed: FailedRequest, kind: string | undefined): Promise<InboxPlan> {
  const plans = await possiblePlans(failed);
  const [first] = plans;
  if (!first) throw new UserError(`${failed.name} is of a kind of request that its directory is not configured for`);
  if (kind !== undefined) {
    const named = plans.find((plan) => plan.kind.name === kind);
    if (!named) throw new UserError(`${failed.name} is of the kind ${kindsOf(plans)}, not ${kind}`);
    return named;
  }
  const commands = new Set(plans.map(({ handler, handlerArguments }) => JSON.stringify([handler, handlerArguments])));
  if (commands.size === 1) return first;
  throw new UserError(`${failed.name} may be of any of the kinds ${kindsOf(plans)}; name the right one with --kind`);
}

async function list(options: { config: string }): Promise<void> {
  const rows = [["NAME", "KIND", "FAILED", "STATUS", "MESSAGE"]];
  for (const failed of await listFailed(inboxPlans(loadConfig(options.config)))) {
    const { name, directory, settled } = failed;
    const result = await readStoredResult(directory);
    const message = hideCredentials(result?.message.split("\n")[0] ?? "-");
    const kinds = kindsOf(await possiblePlans(failed)) || "-";
    rows.push([name, kinds, isoTime(settled), String(result?.status ?? "-"), message]);
  }
  printColumns(rows);
}

async function show(name: string, options: { config: string }): Promise<void> {
  const failed = await findFailed(loadConfig(options.config), name);
  const { directory } = failed;
  const isCi = (await possiblePlans(failed)).some(({ family }) => family === "ci");
  const lines = [directory, ...(await readdir(directory)).map((entry) => `  ${entry}`)];
  for (const file of [REQUEST_FILE, ...(isCi ? [OVERRIDES_FILE] : []), RESULT_FILE]) {
    const text = await unlessMissing(readFile(path.join(directory, file), "utf8"));
    if (text !== undefined) lines.push("", `# ${file}`, ...withoutSecrets(text).trimEnd().split("\n"));
  }
  console.log(lines.map(escapeControls).join("\n"));
}

async function retry(wanted: string, options: { config: string; kind?: string }): Promise<void> {
  await using site = openSite(options.config);
  const failed = await findFailed(site.config, wanted);
  const { name, reference } = failed;
  const plan = await choosePlan(failed, options.kind);
  await using inbox = createInbox(site, plan, await createHandler(createBuiltinParts(site), openLauncher(site), plan));
  await inbox.open();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => inbox.interrupt());
  const result = await inbox.retry(name, reference, site.log.about(reference));
  if (!result) throw new UserError(`${reference} has been sent again meanwhile, so ${name} is left as it is`);
  process.stdout.write(withoutSecrets(serializeResult(result)));
  if (result.status >= 400) process.exitCode = 1;
}

export function register(program: Command): void {
  const failed = program.command("failed").description("look at and retry the requests that were set aside");
  const subject = "a name from the list, or a reference for its latest failure";
  failed.command("list").description("list them, oldest first").addOption(configOption()).action(list);
  failed
    .command("show")
    .description("print one's files and manifests")
    .argument("<name>", subject)
    .addOption(configOption())
    .action(show);
  failed
    .command("retry")
    .description("give one to its handler again, and print the result; exit 1 unless it succeeds")
    .argument("<name>", subject)
    .option("--kind <kind>", "its kind, such as upload:bindist, if the list shows several")
    .addOption(configOption())
    .action(retry);
}
