import { createWriteStream } from "node:fs";
import { mkdir, readdir } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { packTar } from "../../platform/archive/pack-tar.js";
import { UserError } from "../../platform/errors/user-error.js";
import { limited, TooLarge } from "../../platform/net/request.js";
import { mebibytes } from "../config.js";
import { provenanceFile, signArtifact, signatureFile } from "../signing/sign.js";
import type { SuccessfulBuild } from "./build.js";
import type { Builder } from "./builder.js";
import type { EnvironmentInfo } from "./environment-info.js";
import { outputOf } from "./steps.js";
import type { BuildWorkspace } from "./workspace.js";

export interface Artifact {
  readonly archive: string;
  readonly signature: string;
  readonly provenance: string;
}

/** Names an artifact, as in `hello-1.0.0-x86_64-debian12`. */
export function artifactName(name: string, version: string, target: string, { system }: EnvironmentInfo): string {
  return `${name}-${version}-${target.replace(/\W.*/s, "")}-${system.id}${system.version}`;
}

/** Finds the package's output directory, unless it is empty. */
async function findOutput(workspace: BuildWorkspace, { source }: SuccessfulBuild): Promise<string | undefined> {
  const output = await workspace.find(outputOf(source), "the output directory");
  return output !== undefined && (await readdir(output)).length > 0 ? output : undefined;
}

/** Packs and signs what a build installed, writing to `directory`. Resolves to `undefined` if it installed nothing. */
export async function makeArtifact(
  builder: Builder,
  workspace: BuildWorkspace,
  built: SuccessfulBuild,
  directory: string,
  signal: AbortSignal,
): Promise<Artifact | undefined> {
  const output = await findOutput(workspace, built);
  if (output === undefined) return undefined;

  const { source, environmentInfo, provenance } = built;
  const { target } = provenance.buildDefinition.externalParameters;
  const prefix = artifactName(source.name, source.version, target, environmentInfo);
  const archive = path.join(directory, `${prefix}.tar.gz`);
  const limit = builder.limits["artifact-mib"];
  const content = limited(packTar(output, { prefix }), mebibytes(limit));
  await mkdir(directory, { recursive: true });
  await pipeline(content, createGzip(), createWriteStream(archive), { signal }).catch((error) => {
    throw error instanceof TooLarge ? new UserError(`the installed files take more than ${limit} MiB`) : error;
  });
  await signArtifact(archive, provenance, builder.signingKey);
  return { archive, signature: signatureFile(archive), provenance: provenanceFile(archive) };
}
