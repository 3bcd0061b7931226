import type { Manifest } from "../manifest/manifest.js";
import { present } from "../manifest/manifest.js";
import { nameProblem, textProblem, toGraphic } from "../manifest/text.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Exchange } from "../platform/http/exchange.js";
import type { Parameter } from "../platform/http/parameters.js";

/** Written by the server for some request, and so trusted by a handler of any. */
const ALWAYS_RESERVED = ["timestamp", "client-ip", "user-agent", "token-name"];

/** A field that a form left empty counts as absent. A bare name in a query does not. */
const isFilledIn = ({ value }: Parameter): boolean => value !== "";

export function clientValues({ request, clientIp }: Exchange): Manifest {
  // Node reads a header as Latin-1. A strange one is no reason to refuse a request.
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

/** The parameters that the request itself does not define, for the end of its manifest. */
export function customValues(parameters: readonly Parameter[], known: readonly string[], reference?: string): Manifest {
  return parameters
    .filter((parameter) => isFilledIn(parameter) && !known.includes(parameter.name))
    .map(({ name, value = "" }) => {
      const problem = nameProblem(name);
      if (problem) throw new Refusal(400, `invalid parameter: ${problem}`, { reference });
      return [name, value];
    });
}
