import { nameKey } from "../build2/name.js";
import type { BuildKey } from "../build2/protocol/session.js";
import { isAtLeast } from "../build2/protocol/status.js";
import type { Message } from "../site/mail/message.js";
import type { Buildtab } from "./buildtab.js";
import type { FinishedBuild } from "./finished-build.js";
import type { BuildDatabase } from "./tables.js";
import { forceUrl, logUrl } from "./urls.js";

/** The addresses come from a package's manifest, so their number is limited to prevent mass mailing. */
const MAX_RECIPIENTS = 10;

export function describeBuild(key: BuildKey): string {
  const config = `${key.targetConfig}/${key.target} ${key.packageConfig}`;
  return `${key.name}/${key.version} ${config} ${key.toolchainName}-${key.toolchainVersion}`;
}

function recipientsOf({ job: { packageConfig }, status }: FinishedBuild): string[] {
  const values = [
    packageConfig.email,
    isAtLeast(status, "warning") ? packageConfig.warningEmail : undefined,
    isAtLeast(status, "error") ? packageConfig.errorEmail : undefined,
  ];
  // A comma separates addresses, unless it is in a quoted name.
  const addresses = values.flatMap((value) => value?.match(/(?:"[^"]*"|[^,])+/g) ?? []);
  return [...new Set(addresses.map((address) => address.trim()).filter(Boolean))].slice(0, MAX_RECIPIENTS);
}

function bodyOf({ job: { key }, status, operations }: FinishedBuild, site: string): string {
  if (operations.length === 0) return "No operation results available.\n";
  const entries = [
    [`combined: ${status}`, logUrl(site, key)],
    ...operations.map(({ name, status }) => [`${name}: ${status}`, logUrl(site, key, name)]),
    ["Force rebuild (enter the reason, use '+' instead of spaces):", `${forceUrl(site, key)}&reason=`],
  ];
  return entries.map(([heading, url]) => `${heading}\n\n  ${url}\n`).join("\n");
}

async function isLatest(database: BuildDatabase, { tenant, name, version }: BuildKey): Promise<boolean> {
  const latest = await database
    .selectFrom("build_packages")
    .select("version")
    .where("tenant", "=", tenant)
    .where("name_key", "=", nameKey(name))
    .where("is_requested", "=", 1)
    .orderBy("version_key", "desc")
    .limit(1)
    .executeTakeFirst();
  return latest?.version === version;
}

interface MailRules {
  readonly buildtab: Buildtab;
  readonly toolchains: ReadonlyMap<string, "none" | "latest" | "all">;
  /** The server's root URL, for the links in the message. */
  readonly site: string;
}

/** Makes a message for each recipient. A routine rebuild is mailed only if its status has changed. */
export async function messagesAbout(
  database: BuildDatabase,
  finished: FinishedBuild,
  rules: MailRules,
): Promise<Message[]> {
  const { job, status, previous, wasForced } = finished;
  const recipients = recipientsOf(finished);
  if (recipients.length === 0 || job.position === null || (status === previous && !wasForced)) return [];

  const config = rules.buildtab.find(job.key.target, job.key.targetConfig);
  if (!config || rules.buildtab.belongs(config, "hidden")) return [];
  const versions = rules.toolchains.get(job.key.toolchainName) ?? "latest";
  if (versions === "none" || (versions === "latest" && !(await isLatest(database, job.key)))) return [];

  const subject = `${wasForced ? "rebuild" : "build"} ${status}: ${describeBuild(job.key)}`;
  return recipients.map((recipient) => ({ to: [recipient], subject, text: bodyOf(finished, rules.site) }));
}
