import type { Manifest } from "../manifest/manifest.js";
import { present } from "../manifest/manifest.js";
import { nameProblem, textProblem, toGraphic } from "../manifest/text.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Exchange } from "../platform/http/exchange.js";
import type { Parameter } from "../platform/http/parameters.js";

/** Handlers trust these values because the server writes them, so no client may send them in any kind of request. */
const ALWAYS_RESERVED = ["timestamp", "client-ip", "user-agent", "token-name"];

/** A form field that was left empty counts as absent, but a name without `=` in a query counts as present. */
const isFilledIn = ({ value }: Parameter): boolean => value !== "";

export function clientValues({ request, clientIp }: Exchange): Manifest {
  // Node decodes headers as Latin-1, so recover the bytes. Invalid characters are replaced instead of refused.
  const userAgent = request.headers["user-agent"];
  return present({ "client-ip": clientIp, "user-agent": userAgent && toGraphic(Buffer.from(userAgent, "latin1")) });
}

/** Refuses a value that a manifest cannot hold, and a name that only the server may write. */
export function verifyValues(
  parameters: readonly Parameter[],
  isReserved: (name: string) => boolean = () => false,
): void {
  for (const { name, value = "", isGarbled } of parameters.filter(isFilledIn)) {
    const isForged = ALWAYS_RESERVED.includes(name) || isReserved(name);
    const problem = isGarbled ? "invalid UTF-8" : isForged ? "the server sets this value" : textProblem(value);
    if (problem) throw new Refusal(400, `invalid parameter ${name}: ${problem}`);
  }
}

/** Returns the parameters that are not in `known`. They go at the end of the request manifest. */
export function customValues(parameters: readonly Parameter[], known: readonly string[], reference?: string): Manifest {
  return parameters
    .filter((parameter) => isFilledIn(parameter) && !known.includes(parameter.name))
    .map(({ name, value = "" }) => {
      const problem = nameProblem(name);
      if (problem) throw new Refusal(400, `invalid parameter: ${problem}`, { reference });
      return [name, value];
    });
}
