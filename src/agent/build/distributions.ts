import { createReadStream, createWriteStream } from "node:fs";
import { lstat, mkdir, readdir } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { z } from "zod";
import { hasCode } from "../../fsops/system-error.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { mebibytes } from "../config.js";
import { specificationOf } from "../packages/source.js";
import { attestFile, provenanceFile } from "../signing/sign.js";
import type { Artifact } from "./artifact.js";
import type { SuccessfulBuild } from "./build.js";
import type { Builder } from "./builder.js";
import type { EnvironmentInfo } from "./environment-info.js";
import type { Operations } from "./operations.js";
import { bindistOf } from "./steps.js";
import type { BuildWorkspace } from "./workspace.js";

/** The kind of distribution that the agent's own artifact is uploaded as. */
export const ARCHIVE = "archive";
const INSTANCES = ["debian", "fedora", ARCHIVE];
const RESULT_FILE = "bindist-result.json";
const UPLOAD_STEP = "bbot.bindist.upload";
const MAX_FILES = 64;

interface DistributionFile {
  readonly type: string;
  readonly file: string;
  readonly systemName?: string | undefined;
}

/** The files of one upload. */
export interface Distribution {
  readonly instance: string;
  readonly architecture?: string | undefined;
  readonly system: EnvironmentInfo["system"];
  readonly systemVersion?: string | undefined;
  readonly files: readonly DistributionFile[];
}

const word = z.string().regex(/^\w[\w.+~^:-]*$/, "expected one word");
const fileName = z
  .string()
  .transform((file) => path.basename(file))
  .pipe(word);
/** What the agent reads of the output of `bpkg bindist --structured-result json`. */
const resultSchema = z.object({
  architecture: word.optional(),
  os_release: z.object({ name_id: word, version_id: word.optional() }).optional(),
  package: z.object({
    system_version: word.optional(),
    files: z
      .array(z.object({ type: word, path: fileName, system_name: word.optional() }))
      .min(1)
      .max(MAX_FILES),
  }),
  dependencies: z.array(z.object({ name: word })).default([]),
});

async function readResult(workspace: BuildWorkspace, name: string): Promise<z.infer<typeof resultSchema>> {
  const text = await workspace.readReport(name);
  if (text === undefined) throw new UserError(`${name} is missing`);
  try {
    return resultSchema.parse(JSON.parse(text));
  } catch (error) {
    const issue = error instanceof z.ZodError ? error.issues[0] : undefined;
    throw new UserError(`invalid ${name}: ${issue ? `${issue.path.join(".")}: ${issue.message}` : messageOf(error)}`);
  }
}

/** Finds the directory of the packages to upload. Any buildfile could fill it, so it counts only after the upload step. */
export async function findPackages(
  workspace: BuildWorkspace,
  { source, provenance }: SuccessfulBuild,
): Promise<string | undefined> {
  const { commands } = provenance.buildDefinition.internalParameters;
  const isWanted = commands.some((each) => each.step === UPLOAD_STEP && each.package === specificationOf(source));
  return isWanted ? workspace.find(bindistOf(source)) : undefined;
}

/** Copies the packages that a build left in `$BREP_BINDIST` to `directory`, each kind into its own, with provenance. */
export async function collectDistributions(
  builder: Builder,
  workspace: BuildWorkspace,
  built: SuccessfulBuild,
  directory: string,
  operations: Operations,
): Promise<Distribution[]> {
  const { source, environmentInfo, provenance } = built;
  const root = await findPackages(workspace, built);
  const distributions: Distribution[] = [];
  const limit = builder.limits["artifact-mib"];
  let bytes = 0;
  for (const instance of root === undefined ? [] : (await readdir(root)).sort()) {
    if (!INSTANCES.includes(instance)) throw new UserError(`BREP_BINDIST may hold only ${INSTANCES.join(", ")}`);
    const from = path.join(bindistOf(source), instance);
    const result = await readResult(workspace, path.join(from, RESULT_FILE));
    for (const { name } of result.dependencies)
      operations.note(`note: the packages of ${name} are left to its own build`);
    await mkdir(path.join(directory, instance), { recursive: true });

    const files: DistributionFile[] = [];
    for (const { type, path: name, system_name: systemName } of result.package.files) {
      const made = await workspace.find(path.join(from, name));
      const status = made === undefined ? undefined : await lstat(made);
      if (made === undefined || !status?.isFile()) throw new UserError(`${path.join(from, name)} is not a file`);
      bytes += status.size;
      if (bytes > mebibytes(limit)) throw new UserError(`the packages take more than ${limit} MiB`);
      const file = path.join(directory, instance, name);
      await pipeline(createReadStream(made), createWriteStream(file, { flags: "wx" })).catch((error) => {
        throw hasCode(error, "EEXIST") ? new UserError(`two files of the ${instance} upload are named ${name}`) : error;
      });
      // These two only describe how the Debian packages were built.
      if (type === "buildinfo" || type === "changes") files.push({ type, file });
      else {
        await attestFile(file, provenance, builder.signingKey);
        files.push({ type, file, systemName }, { type: "intoto.jsonl", file: provenanceFile(file) });
      }
    }
    const { architecture, os_release: release } = result;
    const system = release ? { id: release.name_id, version: release.version_id ?? "0" } : environmentInfo.system;
    distributions.push({ instance, architecture, system, systemVersion: result.package.system_version, files });
  }
  return distributions;
}

/** Adds the artifact. It joins bpkg's archives, because a later upload of the same kind would replace the earlier. */
export function withArtifact(
  distributions: readonly Distribution[],
  artifact: Artifact | undefined,
  { environmentInfo: { system } }: SuccessfulBuild,
): readonly Distribution[] {
  if (!artifact) return distributions;
  const archives = distributions.find(({ instance }) => instance === ARCHIVE);
  const files = [
    { type: "tar.gz", file: artifact.archive },
    { type: "sig", file: artifact.signature },
    { type: "intoto.jsonl", file: artifact.provenance },
    ...(archives?.files ?? []),
  ];
  return [{ system, ...archives, instance: ARCHIVE, files }, ...distributions.filter((each) => each !== archives)];
}
