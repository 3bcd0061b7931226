/** In a target of three parts, these words start the system and are not a vendor, as in `i686-linux-gnu`. */
const NOT_VENDORS = ["linux", "windows", "kfreebsd", "nto"];
const NAMELESS_VENDORS = ["", "pc", "none", "unknown"];

/** Normalizes a target triplet to build2's spelling, which tasks and URLs use. Returns `undefined` if it is invalid. */
export function canonicalTarget(text: string): string | undefined {
  const [cpu, ...rest] = text.split("-");
  if (!cpu || rest.length === 0 || rest.length > 3 || /[\s/]/.test(text)) return undefined;

  const hasVendor = rest.length === 3 || (rest.length === 2 && !NOT_VENDORS.includes(rest[0] ?? ""));
  const vendor = (hasVendor && rest.shift()) || "";
  if (rest.includes("")) return undefined;

  let system = rest.join("-");
  if (system === "linux") system = "linux-gnu";
  if (system === "windows-gnu" && vendor === "w64") system = "mingw32";
  return [cpu === "arm64" ? "aarch64" : cpu, ...(NAMELESS_VENDORS.includes(vendor) ? [] : [vendor]), system].join("-");
}
