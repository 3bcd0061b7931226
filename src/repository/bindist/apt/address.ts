// Each tenant, OS release and package configuration has an apt repository of its own. It is what Debian calls a flat
// repository, in which one index lists the packages of all architectures:
//
//     [@TENANT/]-/apt/key.asc
//     [@TENANT/]-/apt/OS-RELEASE/CONFIGURATION/InRelease
//                                              Packages.gz
//                                              by-hash/SHA256/HASH
//                                              pool/PROJECT/NAME/VERSION/HASH.deb

/** The URL path of the apt repositories, relative to the site's root and the tenant. */
export const APT_PATH = "-/apt/";
export const KEY_FILE = "key.asc";
export const INDEX_FILE = "Packages.gz";
/** The kind of upload whose packages apt can install. Packages for Ubuntu are of this kind too. */
export const DEBIAN = "debian";

export interface AptAddress {
  /** The tenant's id. It is empty for the published packages. */
  readonly tenant: string;
  readonly osRelease: string;
  readonly configuration: string;
}

/** The CPUs that start the target triplets of Debian's architectures. */
const CPU =
  /^(x86_64|i[3-6]86|aarch64|arm(64|eb|v\d\w*)?|riscv(32|64)|(powerpc|ppc)(64(le)?)?|s390x?|mips(64)?(el)?|loongarch64|sparc(64)?|alpha|hppa|ia64|m68k|sh4)$/;

/**
 * Names the repository that a configuration's link belongs to. The CPU is left out, so that a package can depend on one
 * that is for all architectures. A link's name never has the part `bindist`, so that can stand for an empty name.
 */
export function configurationOf(link: string): string {
  const parts = link === "noarch" ? [] : link.split("-").filter((part) => !CPU.test(part));
  return parts.join("-") || "bindist";
}

/** Whether a name means the same in a URL, a list of sources and an index, without any escaping. */
export const isPlainName = (name: string): boolean => /^[\w+][\w.+~-]*$/.test(name);

/** The repository's path below `APT_PATH`. With a final slash, it is the suite in a list of sources. */
export const suiteOf = ({ osRelease, configuration }: AptAddress): string => `${osRelease}/${configuration}`;
