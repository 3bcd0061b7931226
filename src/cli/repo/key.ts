import { X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { certificateNameFor, certificateProblem, describeCertificate } from "../../build2/certificate.js";
import { InvalidValue } from "../../build2/error.js";
import type { Config } from "../../config/config.js";
import { UserError } from "../../platform/errors/user-error.js";
import { generateCertificate, installKey, useCertificate } from "../../repository/admin/key.js";
import type { Keys } from "../../repository/keys.js";
import { repositoryUrls } from "../../repository/location.js";
import { type ConfigOption, withRepository } from "./open.js";

interface KeyOptions extends ConfigOption {
  readonly organization?: string;
  readonly email?: string;
  readonly name?: string;
  readonly days: number;
  readonly certificate?: string;
  readonly key?: string;
  readonly replace?: boolean;
}

function defaultName(config: Config): string {
  const [url] = repositoryUrls(config, [""]);
  if (url === undefined) {
    throw new UserError(
      "a certificate names the repository's host; set host in the configuration, such as 'host https://pkg.example.org'",
    );
  }
  try {
    return certificateNameFor(url);
  } catch (error) {
    throw error instanceof InvalidValue ? new UserError(`bpkg cannot use ${url}: ${error.message}`) : error;
  }
}

function generate(keys: Keys, config: Config, { organization, email, name, days }: KeyOptions): Promise<string> {
  if (organization === undefined || email === undefined) {
    throw new UserError("give --organization and --email to make a key, or --certificate and --key to use your own");
  }
  if (organization.trim() === "" || /\p{Cc}/u.test(organization))
    throw new UserError("--organization takes one line of text");
  if (!/^[\w.!#$%&*+/=?^{|}~-]+@[\w.-]+$/.test(email)) throw new UserError("--email takes one ASCII mail address");
  if ((name !== undefined && !/^[\w*[][\w*.:/@+~[\]-]*$/.test(name)) || name?.includes("//")) {
    throw new UserError("--name takes a host without a scheme, such as example.org or *.example.org");
  }
  return generateCertificate(keys, { name: name ?? defaultName(config), organization, email, days });
}

async function install(keys: Keys, { certificate, key }: KeyOptions): Promise<string> {
  if (certificate === undefined || key === undefined) throw new UserError("--certificate and --key go together");
  const content = await readFile(certificate, "utf8");
  const problem = certificateProblem(content);
  if (problem) throw new UserError(`${certificate}: ${problem}`);
  // Only the certificate itself is published: the file may hold the private key too.
  const pem = new X509Certificate(content).toString().trim();
  await installKey(keys, pem, await readFile(key), key);
  return pem;
}

export const key = (options: KeyOptions): Promise<void> =>
  withRepository(options, async (repository, { config }) => {
    let { certificate } = await repository.current();
    const isOwn = options.certificate !== undefined || options.key !== undefined;
    const isAsked =
      isOwn ||
      options.replace ||
      [options.organization, options.email, options.name].some((each) => each !== undefined);
    if (isAsked && certificate !== undefined && !options.replace) {
      throw new UserError(
        "the repository is signed already; --replace changes the certificate, which every client must then trust anew",
      );
    }
    if (isAsked || certificate === undefined) {
      certificate = await (isOwn ? install(repository.keys, options) : generate(repository.keys, config, options));
      await useCertificate(repository, certificate, config["repository-section"]);
    }

    const { fingerprint, name, expires } = describeCertificate(certificate);
    console.log(fingerprint);
    console.error(`The certificate is for ${name}, until ${expires.toISOString().slice(0, 10)}.`);
    console.error(`Back up its key: ${repository.keys.fileOf(certificate)}`);
    const { sections } = await repository.current();
    const problem = certificateProblem(certificate, repositoryUrls(config, sections.keys()));
    if (problem) console.error(`warning: ${problem}`);
  });
