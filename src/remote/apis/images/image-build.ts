import { z } from "zod";
import { UserError } from "../../../platform/errors/user-error.js";
import type { SandboxResult } from "../../../sandbox/options.js";
import type { JobLog } from "../../queue/job-log.js";
import { exitCodeOf } from "../build-sandbox.js";
import { Deadline } from "../deadline.js";
import type { Builder, BuilderRun } from "./builder.js";
import { Redactor } from "./redactor.js";
import type { BuildPolicy } from "./request.js";
import type { Secrets } from "./secrets.js";

/** The image's name in the builder's own storage. */
const LOCAL_NAME = "localhost/brep-build";
const TAIL_BYTES = 4096;
const storedImages = z.array(z.object({ names: z.array(z.string()).nullish(), digest: z.string() })).nullable();

/** A step that failed through no fault of the server. */
export class StepFailure extends UserError {
  constructor(
    message: string,
    readonly exitCode: number,
  ) {
    super(message);
  }
}

export interface ImageBuildParts {
  readonly builder: Builder;
  readonly policy: BuildPolicy;
  readonly processes: number;
  readonly diskBytes: number;
  readonly secrets: Secrets;
  readonly log: JobLog;
  readonly signal: AbortSignal;
}

export interface BaseImages {
  /** The digest of the image that the last stage is built on. It is `undefined` for `scratch`. */
  readonly digest: string | undefined;
  /** The digest of each image that was pulled, by name. */
  readonly all: Readonly<Record<string, string>>;
}

/** The buildah commands of one build, which share its time limit. */
export class ImageBuild {
  private readonly deadline: Deadline;

  constructor(private readonly parts: ImageBuildParts) {
    this.deadline = new Deadline(parts.policy.timeoutSeconds);
  }

  async build(dockerfilePath: string, cacheRepository: string | undefined): Promise<void> {
    const { builder, policy, secrets } = this.parts;
    const cache = `${builder.gateway}/${cacheRepository}`;
    // buildah would copy a secret given as a file into its storage; one from a variable stays in memory.
    const variables = [...secrets].map(([id, value], index) => ({ id, value, name: `BREP_SECRET_${index}` }));
    const args = [
      ...["bud", "--isolation=oci", "--runtime=runc", "--format=oci", "--retry=1", `--tag=${LOCAL_NAME}`],
      ...builder.buildOptions,
      // "host" is the builder's own network, which has the gateway and nothing else.
      ...(policy.network === "egress" ? ["--network=host"] : ["--network=none", "--http-proxy=false"]),
      // Without a network, buildah gives steps no hosts file, and many base images have none that names localhost.
      "--volume=/work/settings/hosts:/etc/hosts",
      ...["--layers", ...(cacheRepository ? [`--cache-from=${cache}`, `--cache-to=${cache}`] : [])],
      ...Object.entries(policy.buildArguments).map(([name, value]) => `--build-arg=${name}=${value}`),
      ...variables.map(({ id, name }) => `--secret=id=${id},env=${name}`),
      ...[`--file=${dockerfilePath}`, "/work/context"],
    ];
    await this.logged("the build", args, Object.fromEntries(variables.map(({ name, value }) => [name, value])));
  }

  async baseImages(): Promise<BaseImages> {
    const images = storedImages.parse(JSON.parse(await this.query(["images", "--json"]))) ?? [];
    const named = images.flatMap(({ names, digest }) => (names ?? []).map((name) => [name, digest] as const));
    const { gateway } = this.parts.builder;
    const all = named.filter(([name]) => !name.startsWith(`${LOCAL_NAME}:`) && !name.startsWith(`${gateway}/`));
    // The base image is found by comparing layers, because buildah's base annotation names the previous build step.
    const layers = all.length > 0 ? await this.layersOf(LOCAL_NAME) : "";
    let base = { layers: "", digest: undefined as string | undefined };
    for (const [name, digest] of all) {
      const own = await this.layersOf(name);
      if (layers.startsWith(own) && own.length > base.layers.length) base = { layers: own, digest };
    }
    return { digest: base.digest, all: Object.fromEntries(all) };
  }

  /** Resolves to the image's digest. */
  async push(repository: string): Promise<string> {
    const target = `docker://${this.parts.builder.gateway}/${repository}:latest`;
    const tail = await this.logged("the push", ["push", "--retry=1", "--digestfile=/dev/stdout", LOCAL_NAME, target]);
    const digest = /sha256:[0-9a-f]{64}$/.exec(tail.trimEnd())?.[0];
    if (!digest) throw new Error("buildah reported no digest");
    return digest;
  }

  private async layersOf(image: string): Promise<string> {
    const format = "--format={{range .OCIv1.RootFS.DiffIDs}}{{.}}{{end}}";
    return (await this.query(["inspect", "--type=image", format, "--", image])).trim();
  }

  /** Runs a command whose output goes to the build's log. Resolves to the end of that output. */
  private async logged(step: string, args: readonly string[], env: Record<string, string> = {}): Promise<string> {
    const { log } = this.parts;
    const redactor = new Redactor(Object.values(env));
    let tail = Buffer.alloc(0);
    const show = (chunk: Buffer): void => {
      log.write(chunk);
      tail = Buffer.concat([tail, chunk]).subarray(-TAIL_BYTES);
    };
    const result = await this.run(args, {
      env,
      mergeOutput: true,
      onOutput: (chunk) => show(redactor.push(chunk)),
    });
    show(redactor.end());
    this.check(step, result, tail.toString());
    return tail.toString();
  }

  private async query(args: readonly string[]): Promise<string> {
    const output = { stdout: "", stderr: "" };
    this.check(
      "the build",
      await this.run(args, { onOutput: (chunk, stream) => (output[stream] += chunk) }),
      output.stderr,
    );
    return output.stdout;
  }

  private run(args: readonly string[], options: Omit<BuilderRun, "limits">): Promise<SandboxResult> {
    const { builder, policy, processes, diskBytes, signal } = this.parts;
    const timeoutSeconds = Math.max(this.deadline.millisecondsLeft, 1) / 1000;
    const limits = { timeoutSeconds, processes, diskBytes, memoryBytes: policy.memoryMegabytes * 1024 * 1024 };
    return builder.run(args, { ...options, limits, signal, onStart: this.deadline.start });
  }

  private check(step: string, result: SandboxResult, output: string): void {
    if (!result.failure) return;
    const errorText = [...output.matchAll(/^Error: (.*)/gm)].at(-1)?.[1];
    const ownFailure = errorText && !result.stopped ? `failed: ${errorText.slice(0, 1000)}` : result.failure;
    const late = `did not finish in ${this.parts.policy.timeoutSeconds} seconds`;
    throw new StepFailure(`${step} ${result.stopped === "timeout" ? late : ownFailure}`, exitCodeOf(result) || 1);
  }
}
