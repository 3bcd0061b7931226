import type { Command } from "commander";
import { readPublicKeys } from "../../agent/signing/keys.js";
import { provenanceFile } from "../../agent/signing/sign.js";
import { describeVerified, verifyArtifact } from "../../agent/signing/verify.js";
import { repeated } from "../agent/options.js";

interface VerifyFlags {
  readonly key: string[];
  readonly provenance?: string;
  readonly json?: boolean;
}

async function verify(archive: string, options: VerifyFlags): Promise<void> {
  const keys = (await Promise.all(options.key.map(readPublicKeys))).flat();
  const verified = await verifyArtifact(archive, options.provenance ?? provenanceFile(archive), keys);
  if (options.json) console.log(JSON.stringify(verified.statement, undefined, 2));
  else console.log([`${archive}: verified`, ...describeVerified(verified)].join("\n"));
}

export function register(program: Command): void {
  program
    .command("verify")
    .description("check the signature of a build's artifact and show its provenance")
    .argument("<archive>", "the downloaded artifact")
    .requiredOption("--key <path>", "a public key that you trust, or a directory of them; may be repeated", repeated)
    .option("--provenance <file>", "the signed provenance (default: ARCHIVE.intoto.jsonl)")
    .option("--json", "print the whole provenance as JSON")
    .action(verify);
}
