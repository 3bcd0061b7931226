import { stat } from "node:fs/promises";
import path from "node:path";
import { Router } from "express";
import type { CleanOptions } from "../../builds/expiry.js";
import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import { LockTimeout } from "../../fsops/lock.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { UserError } from "../../platform/errors/user-error.js";
import { exchangeOf } from "../../platform/http/exchange.js";
import { TEXT_TYPE } from "../../platform/http/reply.js";
import { expire, expiredSnapshots } from "../../repository/bindist/expire.js";
import { BINDIST_PATH, CHECKSUMS_FILE } from "../../repository/bindist/layout.js";
import { fileUnder, sendFile } from "../../repository/serve.js";
import type { Site } from "../../site/site.js";
import { aptRouter } from "../apt-router.js";
import { goneCheckOf } from "../binaries-owner.js";
import type { Feature } from "../feature.js";
import type { ServerParts } from "../parts.js";

const statIfThere = (file: string) => stat(file).catch(() => undefined);

export async function check(config: Config): Promise<Problem[]> {
  const root = config["bindist-root"];
  const isWrong = root !== undefined && (await statIfThere(root))?.isDirectory() === false;
  return isWrong ? [config.problem("bindist-root", `${root} is not a directory`)] : [];
}

export function start({ site, config }: ServerParts): Feature {
  const root = config["bindist-root"];
  if (root === undefined) return {};
  const caching = config["require-token"].includes("read") ? "private, no-cache" : "no-cache";

  const router = Router().get(new RegExp(`^/${BINDIST_PATH}`), async (request, response) => {
    const relative = request.path.slice(`/${BINDIST_PATH}`.length);
    const file = exchangeOf(response).tenant === "" ? fileUnder(root, relative) : undefined;
    if (file === undefined) throw new Refusal(404, "not found");
    response.setHeader("Cache-Control", caching);
    // These files come from untrusted builds, so their type must keep a browser from rendering them as a page.
    const type = path.basename(file) === CHECKSUMS_FILE ? TEXT_TYPE : "application/octet-stream";
    if (await sendFile(request, response, file, type)) return;

    // An upload's directory redirects to its checksums. Others get a 404, since a listing would reveal tenant ids.
    if (!(await statIfThere(path.join(file, CHECKSUMS_FILE)))) throw new Refusal(404, "not found");
    response.redirect(config.root + path.posix.join(BINDIST_PATH, relative, CHECKSUMS_FILE));
  });
  return { router: router.use(aptRouter(site, root, caching)) };
}

async function cleanBinaries(site: Site, { before, dryRun, report }: CleanOptions): Promise<void> {
  const root = site.config["bindist-root"];
  if (root === undefined) return;
  const rule = { before, isGone: goneCheckOf(site) };
  try {
    for await (const snapshot of expiredSnapshots(root, rule)) {
      if (dryRun || (await expire(root, snapshot, rule))) report(snapshot);
    }
  } catch (error) {
    throw error instanceof LockTimeout ? new UserError(`unable to lock root directory: ${error.message}`) : error;
  }
}

export const cleaners = { bindist: cleanBinaries };
