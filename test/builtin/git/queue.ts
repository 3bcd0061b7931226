import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { gzipSync } from "node:zlib";
import { execa } from "execa";
import { create } from "../../../src/builtin/git/handler.js";
import { asHandler } from "../../../src/builtin/run.js";
import { defaultConfig } from "../../../src/config/config.js";
import { serializeManifest } from "../../../src/manifest/serialize.js";
import { Log } from "../../../src/platform/log/log.js";
import { Site } from "../../../src/site/site.js";
import { tarOf } from "../../repository/bindist/uploads.js";
import { PROJECT } from "../../support/brep.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory, writeFiles } from "../../support/scratch.js";
import { git, repositoryAt } from "./repositories.js";

export const SECTIONS = "sections[alpha]=1/alpha\nsections[stable]=1/testing\n";
export const OWNED = `${SECTIONS}owners=owners\n`;
export const AUTHOR = { "author-name": "Gear Author", "author-email": "author@example.org" };

const manifestText = (values) => serializeManifest(Object.entries(values).filter(([, value]) => value !== undefined));

export async function packageOf({ name = "libgear", version = "1.0.0", project = "gears" } = {}) {
  const stem = `${name}-${version}`;
  const entries = {
    [`${stem}/manifest`]: manifestText({ name, version, project, summary: "Gears", license: "MIT" }),
    [`${stem}/build/bootstrap.build`]: `project = ${name}\n`,
  };
  const content = gzipSync(await tarOf(entries));
  return { archive: `${stem}.tar.gz`, content, sha256sum: createHash("sha256").update(content).digest("hex") };
}

export const ownerManifest = (name, ...controls) =>
  serializeManifest([["name", name], ...Object.entries(AUTHOR), ...controls.map((control) => ["control", control])]);

export const runExecutable = (...args) =>
  execa(path.join(PROJECT, "handlers-examples/git"), args, { reject: false, stripFinalNewline: false });

/** Creates a target repository, optionally a reference repository, and a directory for control repositories. */
export function createQueue(context, settings = SECTIONS, referenceSettings = undefined) {
  needs(context, "git", "bash");
  const directory = scratchDirectory();
  const at = (...names) => path.join(directory, ...names);
  const target = repositoryAt(at("target.git"));
  target.add({ "submit.config.bash": settings });
  const reference = referenceSettings === undefined ? undefined : repositoryAt(at("reference.git"));
  reference?.add({ "submit.config.bash": referenceSettings });
  if (reference) git(directory, "clone", reference.url, "reference");

  const queue = {
    at,
    target,
    reference,
    logged: [],
    /** Where control repositories are. */
    forge: `file://${at("forge")}`,
    repositories: [target.url, ...(reference ? [at("reference")] : [])],
    /** Authorizes a submission in the control repository `owner/repository.git`, as `bdep publish` does. */
    approve(repository, { sha256sum }) {
      repositoryAt(at("forge", repository), "build2-control").add({ [`submit/${sha256sum.slice(0, 16)}`]: sha256sum });
    },
    /** Makes a request directory, as the server would. */
    directoryOf({ archive, content, sha256sum }, values = {}) {
      fs.mkdirSync(at("requests"), { recursive: true });
      const request = path.join(fs.mkdtempSync(at("requests/r")), sha256sum.slice(0, 12));
      const manifest = manifestText({ archive, sha256sum, section: "stable", ...AUTHOR, ...values });
      writeFiles(request, { [archive]: content, "request.manifest": manifest });
      return request;
    },
    /** Runs `builtin:git` in this process. Resolves to `STATUS MESSAGE`. */
    async submit(what = {}, values = {}, args = ["--control-allow", queue.forge, ...queue.repositories]) {
      const log = new Log(({ message }) => queue.logged.push(message));
      await using site = new Site(defaultConfig(), log);
      const handler = asHandler(create(args, { site }));
      const request = queue.directoryOf(await packageOf(what), values);
      const { status, message } = await handler(request, { log, signal: new AbortController().signal, onStart() {} });
      return `${status} ${message}`;
    },
    /** Authorizes a package in its control repository, and then submits it. */
    async submitFrom(repository, what = {}, values = {}) {
      queue.approve(repository, await packageOf(what));
      return queue.submit(what, { control: `${queue.forge}/${repository}`, ...values });
    },
  };
  return queue;
}
