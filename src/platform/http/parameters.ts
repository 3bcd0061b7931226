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

const [SPACE, PERCENT, PLUS] = [0x20, 0x25, 0x2b];
/** The value of each byte as a hexadecimal digit, or `NaN`. */
const HEX_DIGITS = Array.from({ length: 256 }, (_, byte) => Number.parseInt(String.fromCharCode(byte), 16));

/**
 * As in browsers, a `%` that starts no escape stands for itself. The bytes are decoded in place, because `replace` takes
 * seconds for a large form.
 */
function unescapeBytes(text: string): Buffer {
  const bytes = Buffer.from(text, "latin1");
  const digitAt = (index: number): number => HEX_DIGITS[bytes[index] ?? 0] ?? Number.NaN;
  let length = 0;
  for (let index = 0; index < bytes.length; index++) {
    const byte = bytes[index] ?? 0;
    const escaped = byte === PERCENT ? digitAt(index + 1) * 16 + digitAt(index + 2) : Number.NaN;
    if (Number.isNaN(escaped)) bytes[length++] = byte === PLUS ? SPACE : byte;
    else {
      bytes[length++] = escaped;
      index += 2;
    }
  }
  return bytes.subarray(0, length);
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
