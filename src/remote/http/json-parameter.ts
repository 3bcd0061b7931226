import type { z } from "zod";
import { Refusal } from "../../platform/errors/refusal.js";
import { lastValue, type Parameter } from "../../platform/http/parameters.js";

/** A parameter that holds JSON, or `undefined` if it is absent or empty. */
export function jsonParameter<Shape>(
  parameters: readonly Parameter[],
  name: string,
  schema: z.ZodType<Shape>,
  expected: string,
) {
  const text = lastValue(parameters, name);
  try {
    return text ? schema.parse(JSON.parse(text)) : undefined;
  } catch {
    throw new Refusal(400, `invalid ${name}: expected ${expected}`);
  }
}
