import { isUtf8 } from "node:buffer";

export interface Parameter {
  readonly name: string;
  /** `undefined` for a bare name, as `submit` in `?submit`. */
  readonly value: string | undefined;
  /** Set where the bytes were not UTF-8, so that `name` or `value` holds replacement characters. */
  readonly isGarbled?: boolean;
}

function parameterOf(name: Buffer, value: Buffer | undefined): Parameter {
  const isGarbled = !isUtf8(name) || (value !== undefined && !isUtf8(value));
  return { name: name.toString(), value: value?.toString(), ...(isGarbled && { isGarbled }) };
}

/** As in browsers, a `%` that starts no escape stands for itself. */
function unescapeBytes(text: string): Buffer {
  const bytes = text.replace(/\+|%([\da-f]{2})/gi, (_, hex?: string) =>
    hex === undefined ? " " : String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return Buffer.from(bytes, "latin1");
}

/**
 * Parses a query or form-encoded body, given as Latin-1 text. `URLSearchParams` will not do, because callers must be
 * able to tell `a` from `a=` and to detect invalid UTF-8.
 */
export function* parseUrlEncoded(encoded: string): Generator<Parameter> {
  for (const [pair] of encoded.matchAll(/[^&]+/g)) {
    const equals = pair.indexOf("=");
    if (equals < 0) yield parameterOf(unescapeBytes(pair), undefined);
    else yield parameterOf(unescapeBytes(pair.slice(0, equals)), unescapeBytes(pair.slice(equals + 1)));
  }
}

/** The last value of `name`; an empty one counts as absent. */
export function lastValue(parameters: readonly Parameter[], name: string): string | undefined {
  return parameters.findLast((parameter) => parameter.name === name)?.value || undefined;
}

/** Every non-empty value of `name`, in order. */
export function allValues(parameters: readonly Parameter[], name: string): string[] {
  return parameters.flatMap((parameter) => (parameter.name === name && parameter.value) || []);
}
