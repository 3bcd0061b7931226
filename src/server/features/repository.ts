import { existsSync } from "node:fs";
import path from "node:path";
import { Router } from "express";
import { certificateProblem } from "../../build2/certificate.js";
import type { Config } from "../../config/config.js";
import { repositoryDirectory } from "../../config/options/repository.js";
import type { Problem } from "../../config/problem.js";
import { directoryProblem } from "../../fsops/usable.js";
import { sqliteFile } from "../../platform/db/sqlite-file.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { UserError } from "../../platform/errors/user-error.js";
import { exchangeOf } from "../../platform/http/exchange.js";
import { MANIFEST_TYPE } from "../../platform/http/reply.js";
import { repositoryUrls } from "../../repository/location.js";
import { repositoryCreationRecord, repositoryLoss } from "../../repository/loss.js";
import type { Repository } from "../../repository/repository.js";
import { prepareRepository } from "../../repository/sections.js";
import { fileUnder, sendFile, sendIndex } from "../../repository/serve.js";
import { readSettings } from "../../repository/settings.js";
import { Layout } from "../../repository/store/layout.js";
import type { Site } from "../../site/site.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";

const TYPES = new Map([
  [".manifest", MANIFEST_TYPE],
  [".gz", "application/gzip"],
]);

/** Even archives must be revalidated, because a removed version may be published again with other content. */
export const cachingOfPackages = (config: Config): string =>
  config["require-token"].includes("read") ? "private, no-cache" : "no-cache";

export async function check(config: Config): Promise<Problem[]> {
  const directory = repositoryDirectory(config);
  if (directory === undefined) return [];
  const messages = new Set([directoryProblem(directory) ?? repositoryLoss(directory, config["state-dir"])]);
  for (const section of ["", ...config["repository-section"].values()]) {
    await readSettings(new Layout(directory), section).catch((error) => {
      if (!(error instanceof UserError || "syscall" in error)) throw error;
      messages.add(error.message);
    });
  }
  return [...messages].flatMap((message) => (message ? config.problem("repository-dir", message) : []));
}

/** Logs problems with the certificate and its key. They do not stop the server, which can still serve its packages. */
async function warnOfSigning({ config, log }: Site, repository: Repository): Promise<void> {
  const { certificate, sections } = await repository.current();
  if (certificate === undefined) {
    const settings = await readSettings(repository.layout, "");
    if (settings?.manifest.certificate === undefined) return;
    return log.warning(
      `the certificate in ${settings.file} is ignored; run 'brep repo key --certificate FILE --key FILE'`,
    );
  }
  const problem = certificateProblem(certificate, repositoryUrls(config, sections.keys()));
  if (problem) log.warning(`bpkg will refuse the repository: ${problem}; see 'brep repo key --replace'`);
  await repository.keys.find(certificate).catch((error) => log.error(`nothing can be published: ${error.message}`));
}

/** Warns if the database seems lost: packages are owned by tokens, so a repository with owners once had a database. */
async function warnOfLostTokens({ config, log }: Site, repository: Repository): Promise<void> {
  const file = sqliteFile(config["state-dir"]);
  if (config["database-url"] !== undefined || existsSync(file) || (await repository.current()).owners.size === 0)
    return;
  log.warning(`packages have owners, but ${file} with their tokens is missing; restore state-dir from a backup`);
}

export async function start({ site, config, repository }: ServerParts): Promise<Feature> {
  if (!repository) return {};
  await prepareRepository(repository, config["repository-section"]);
  await repositoryCreationRecord(repository.layout.root, config["state-dir"]).write();
  await warnOfSigning(site, repository);
  await warnOfLostTokens(site, repository);

  const router = Router().get(/^\/1(\/|$)/, async (request, response) => {
    const { tenant, base } = exchangeOf(response);
    const relative = request.path.slice("/1/".length);
    const file = tenant === "" ? fileUnder(repository.layout.served, relative) : undefined;
    if (file === undefined) throw new Refusal(404, "not found");
    response.setHeader("Cache-Control", cachingOfPackages(config));
    if (await sendIndex(request, response, repository, file)) return;
    if (await sendFile(request, response, file, TYPES.get(path.extname(file)) ?? "application/octet-stream")) return;

    // People open a repository's location in a browser to see what it is, so send them to the about page.
    const isSection = (await repository.current()).sections.has(relative.replace(/\/$/, ""));
    if (!isSection && relative !== "") throw new Refusal(404, "not found");
    response.redirect(`${base}?about`);
  });
  return { router };
}
