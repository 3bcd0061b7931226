import type { Command } from "commander";
import { packageNameProblem } from "../../build2/name.js";
import { buildKeyProblem } from "../../build2/protocol/session.js";
import { loadAgentKeys } from "../../builds/agent-keys.js";
import { buildDatabaseOf } from "../../builds/open.js";
import { openSession, type RunningBuild, type Signer } from "../../builds/sessions.js";
import { present } from "../../manifest/manifest.js";
import { serializeManifest } from "../../manifest/serialize.js";
import { textProblem } from "../../manifest/text.js";
import { UserError } from "../../platform/errors/user-error.js";
import { openSite } from "../../site/site.js";
import { configOption } from "../config-option.js";

interface OpenOptions extends RunningBuild {
  readonly config: string;
  readonly fingerprint?: string;
}

/** These values go into the manifests of uploads, where handlers trust them and make paths from them. */
function checkBuild(build: RunningBuild): void {
  const keyProblem = buildKeyProblem(build);
  if (keyProblem) throw new UserError(keyProblem);
  const projectProblem = packageNameProblem(build.project);
  if (projectProblem) throw new UserError(`invalid project: ${projectProblem}`);
  const valueProblem = Object.values(build).map(textProblem).find(Boolean);
  if (valueProblem) throw new UserError(`invalid value: ${valueProblem}`);
}

async function signerOf(keyDirectory: string | undefined, given: string | undefined): Promise<Signer | undefined> {
  if (keyDirectory === undefined) {
    if (given !== undefined) console.error("warning: --fingerprint is ignored, since build-bot-agent-keys is not set");
    return undefined;
  }
  const known = [...(await loadAgentKeys(keyDirectory)).keys()];
  const fingerprint = given?.replaceAll(":", "").toLowerCase();
  if (fingerprint !== undefined && known.includes(fingerprint)) return { fingerprint };
  const fault =
    given === undefined
      ? "agents authenticate here, so --fingerprint is required"
      : `no key has the fingerprint ${given}`;
  throw new UserError(`${fault}; ${keyDirectory} holds ${known.join(", ") || "no keys"}`);
}

async function open({ config, fingerprint, ...build }: OpenOptions): Promise<void> {
  checkBuild(build);
  await using site = openSite(config);
  const signer = await signerOf(site.config["build-bot-agent-keys"], fingerprint);
  const { session, challenge } = await openSession(await buildDatabaseOf(site), build, signer);
  process.stdout.write(serializeManifest(present({ session, challenge }), { longLines: true }));
}

export function register(program: Command): void {
  program
    .command("session")
    .description("manage the sessions that uploads name")
    .command("open")
    .description("register a running build, so that any CI system can upload its artifacts")
    .addOption(configOption())
    .requiredOption("--name <name>", "the package")
    .requiredOption("--version <version>", "its version")
    .requiredOption("--project <name>", "its project")
    .requiredOption("--target <triplet>", "such as x86_64-linux-gnu")
    .requiredOption("--target-config <name>", "such as linux_debian_12-gcc_12")
    .requiredOption("--package-config <name>", "such as default")
    .requiredOption("--toolchain-name <name>", "such as public")
    .requiredOption("--toolchain-version <version>", "such as 0.17.0")
    .requiredOption("--repository-name <name>", "the canonical name, such as pkg:example.org/stable")
    .requiredOption("--machine-name <name>", "the machine that builds")
    .requiredOption("--machine-summary <text>", "a line about it")
    .option("--tenant <id>", "the tenant whose URL the uploads go to", "")
    .option("--fingerprint <sha256>", "of the key that will sign the challenge, where agents authenticate")
    .action(open);
}
