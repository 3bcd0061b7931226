/** Reads a number of bytes that may end in `K`, `M` or `G`. Returns `undefined` for any other text. */
export function parseSize(text: string): number | undefined {
  const [, digits, unit = ""] = /^(\d{1,15}) ?(?:([KMG])(?:i?B)?)?$/i.exec(text) ?? [];
  return digits === undefined ? undefined : Number(digits) * 1024 ** ["", "K", "M", "G"].indexOf(unit.toUpperCase());
}
