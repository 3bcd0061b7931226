import { buffer } from "node:stream/consumers";
import { InvalidValue, ifValid } from "../build2/error.js";
import { parseLocation, type RepositoryLocation } from "../build2/location.js";
import { parseOverrides } from "../build2/overrides.js";
import { parsePackageReference } from "../build2/package-reference.js";
import { queueCiRequest } from "../intake/ci-request.js";
import { type Manifest, ManifestError } from "../manifest/manifest.js";
import { sendForm } from "../pages/forms.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Exchange } from "../platform/http/exchange.js";
import { allValues, lastValue, type Parameter } from "../platform/http/parameters.js";
import { AllowList } from "../platform/net/allow-list.js";
import { LocationRefused } from "../platform/net/location.js";
import {
  authorize,
  callerOf,
  type Intake,
  isEmptyRequest,
  isSimulatedError,
  queryAfter,
  readParameters,
  sendSimulatedError,
} from "./intake.js";
import { clientValues, customValues, verifyValues } from "./parameters.js";
import type { RequestParts } from "./parts.js";
import { sendResult } from "./respond.js";

const OWN_PARAMETERS = ["repository", "package", "overrides", "interactive", "simulate"];

const isReserved = (name: string): boolean => name === "id" || name.startsWith("service-");

/** `?ci=URL` stands for `?ci&repository=URL`. */
function queryOf(exchange: Exchange): readonly Parameter[] {
  const [first] = exchange.query;
  const inName = first?.name === "ci" && first.value ? [{ ...first, name: "repository" }] : [];
  return [...inName, ...queryAfter(exchange, "ci")];
}

function locationOf(parameters: readonly Parameter[]): RepositoryLocation | undefined {
  const parameter = parameters.findLast(({ name }) => name === "repository");
  try {
    return parameter && parseLocation(parameter.value ?? "");
  } catch (error) {
    throw error instanceof InvalidValue ? new Refusal(400, `invalid parameter repository: ${error.message}`) : error;
  }
}

function verifyAllowed(entries: readonly string[], location: RepositoryLocation): void {
  if (entries.length === 0) return;
  try {
    new AllowList(entries).check(location.url);
  } catch (error) {
    throw error instanceof LocationRefused ? new Refusal(403, `repository location refused: ${error.message}`) : error;
  }
}

function packagesOf(parameters: readonly Parameter[]): string[] {
  return allValues(parameters, "package").map((text) => {
    const reference = ifValid(() => parsePackageReference(text));
    if (!reference) throw new Refusal(400, `invalid package ${text}`);
    return reference.text;
  });
}

function overridesOf(parameters: readonly Parameter[], file: Buffer | undefined): Manifest | undefined {
  if (allValues(parameters, "overrides").length === 0) return undefined;
  if (!file) throw new Refusal(400, "overrides upload expected");
  try {
    return parseOverrides(file);
  } catch (error) {
    throw error instanceof ManifestError
      ? new Refusal(400, `unable to parse overrides: ${error.in("overrides")}`)
      : error;
  }
}

/** Handles `?ci`, which `bdep ci` sends. The numbers are the steps in upstream's manual. */
export async function ci(parts: RequestParts, intake: Intake | undefined, exchange: Exchange): Promise<void> {
  if (!intake) throw new Refusal(404, "CI request submission disabled");
  const query = queryOf(exchange);
  if (isEmptyRequest(exchange, query)) {
    if (parts.config["ci-form"] !== undefined) return sendForm(parts.pages, exchange, "ci");
    throw new Refusal(400, "invalid repository location");
  }
  const token = await authorize(parts, exchange, "ci");
  const { parameters, file } = await readParameters(parts, exchange, query, {
    maxSize: intake.maxSize,
    tooLarge: "CI request size exceeds limit",
    fileParameter: "overrides",
    saveFile: (_, content) => buffer(content),
  });

  // 1. Verify the repository and the packages.
  const location = locationOf(parameters);
  const simulate = lastValue(parameters, "simulate");
  if (isSimulatedError(simulate)) return sendSimulatedError(parts, exchange, simulate, intake);
  if (!location || location.isLocal) throw new Refusal(400, "invalid repository location");
  verifyAllowed(parts.config["ci-repository-allow"], location);
  const packages = packagesOf(parameters);

  // 2-3. Verify the overrides and the other parameters. Like upstream, report a bad parameter first.
  verifyValues(parameters, isReserved);
  const overrides = overridesOf(parameters, file);
  const custom = [...token, ...customValues(parameters, OWN_PARAMETERS)];

  // 4-8. Make an id, save the manifests, run the handler and send the email.
  const interactive = lastValue(parameters, "interactive");
  const request = { repository: location.text, packages, interactive, simulate, overrides, custom };
  const client = clientValues(exchange);
  const result = await queueCiRequest(intake.inbox, { ...request, client }, callerOf(parts, exchange));

  // 9. Reply.
  await sendResult(parts, exchange, result);
}
