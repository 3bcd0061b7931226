// Seeded inputs for the parsers that this project wrote. A test looks for crashes in them, and the benchmark also for
// time that grows faster than the input.
import fs from "node:fs";
import path from "node:path";
import fc from "fast-check";
import { InvalidValue } from "../../dist/build2/error.js";
import { parseLocation } from "../../dist/build2/location.js";
import { parsePackageManifest } from "../../dist/build2/package/parse.js";
import { parseRefFilters } from "../../dist/build2/ref-filter.js";
import { parseBuildtab } from "../../dist/builds/buildtab.js";
import { readConfig } from "../../dist/config/config.js";
import { ManifestError } from "../../dist/manifest/manifest.js";
import { parseManifestList } from "../../dist/manifest/parse.js";
import { UserError } from "../../dist/platform/errors/user-error.js";

const PACKAGE = `: 1
name: libtide
version: +2-1.0.0-b.1+3
type: lib,binless
language: c++=impl
summary: Tides
license: MIT, other: public domain; Why.
topics: sea level, moon
keywords: sea moon
url: https://example.org/a?b#c; Home.
email: sea@example.org; List.
depends: * build2 >= 0.18.0-
depends: { liba libb } [1.0.0 2.0.0) ? ($x && 'y') | libc ~$ config.libtide.x=1; Why.
depends:
\\
libd ^1.0.0
{
  enable ($a)
  prefer
  {
    config.libd.x = true
  }
  accept (true)
}
\\
constrains: libe == $ ? ($z)
requires: ? ; Something.
tests: * libtide-tests == $ ? ($t)
builds: all : -( +gcc &linux ) -!clang; Why.
build-exclude: linux*-gcc_[4-7]**/x86_64-*; Old.
build-auxiliary-db: *-postgresql_*
small-build-config: config.x='a b' { c=1 }+ ?liba/1.0.0; Small.
debian_12-name: libtide1 libtide-dev
debian-to-downstream-version: /([^.])\\..+/\\1/
`;

const CONFIG = `# A comment
listen [::1]:8080
host https://pkg.example.org
root /pkg/
email 'Tide <tide@example.org>'
smtp-url smtp://a:b@mail.example.org:587
submit-max-size 1024
upload-data "bindist=a b"
repository-section *=testing
menu Home=/?a=b
trusted-proxy 10.0.0.0/8
build-interactive-login /(.+):(\\d+)/$1/
build-alt-soft-rebuild-start 01:30
require-token read
`;

function parseConfig(text, scratch) {
  const file = path.join(scratch, "fuzz.conf");
  fs.writeFileSync(file, text);
  return readConfig(file);
}

function parseWithFragment(text) {
  const { type, fragment } = parseLocation(text);
  if (type === "git") parseRefFilters(fragment);
}

/** Each parser, with valid inputs to start from. */
export const PARSERS = {
  manifest: {
    parse: parseManifestList,
    samples: [": 1\n# c\na: b \\\n c; d\\;\ne:\\\nf\n\\\\\n\\\n:\ng:\n\\\nh\n\\\n"],
  },
  "package manifest": { parse: (text) => parsePackageManifest(text), samples: [PACKAGE] },
  configuration: { parse: parseConfig, samples: [CONFIG] },
  buildtab: {
    parse: (text) => parseBuildtab(text, "buildtab"),
    samples: [`# c\nlinux*-gcc** gcc x86_64-linux-gnu/env "all default gcc:all" a=b b:c='d e' ~"warning: .+"\n`],
  },
  location: {
    parse: parseWithFragment,
    samples: [
      "https://u:p%40@www.example.org:8443/a/../b/1/stable",
      "git+ssh://git@[::1]:22/a/b.git##main@0123456789012345678901234567890123456789,-v1.*",
      "file:///a/b.git#/tags/v1",
    ],
  },
};

const TOKENS = [..." \t\n\r\\:;,.#'\"()[]{}|?*!$&+-=/@%<>^~0a\0é", "\ud800", "\\\n", "../", "( ", "{ ", "a: ", "\n:\n"];

/**
 * Inputs as `[before, middle, after]`, whose middle is to be repeated. The first ones repeat each line, word and pair of
 * words of the samples, which often stays valid. `count` more change a few characters at a random place.
 */
export function mutations(samples, seed, count) {
  const pieces = samples.flatMap((sample) =>
    [/.*\n/g, /\S+ ?/g, /(?<= )(?=(\S+ \S+ ))/g].flatMap((pattern) =>
      [...sample.matchAll(pattern)].map(({ 0: whole, 1: piece = whole, index }) => [
        sample.slice(0, index),
        piece,
        sample.slice(index + piece.length),
      ]),
    ),
  );
  const mutation = fc
    .record({
      sample: fc.constantFrom(...samples),
      at: fc.noBias(fc.nat(1e6)),
      length: fc.nat(12),
      tokens: fc.array(fc.constantFrom(...TOKENS), { maxLength: 3 }),
      keepsText: fc.boolean(),
      ending: fc.constantFrom("", "", ...TOKENS),
    })
    .map(({ sample, at, length, tokens, keepsText, ending }) => {
      const start = at % sample.length;
      const middle = (keepsText ? sample.slice(start, start + length) : "") + tokens.join("");
      return [sample.slice(0, start), middle, ending + sample.slice(start + length)];
    });
  return [...pieces, ...fc.sample(mutation, { seed, numRuns: count })];
}

export const repeated = ([before, middle, after], times) => before + middle.repeat(times) + after;

/** Returns the error if it is a crash, and not one of those with which a parser refuses its input. */
export function crashOf(parse, text, scratch) {
  try {
    parse(text, scratch);
    return undefined;
  } catch (error) {
    return [InvalidValue, ManifestError, UserError].some((type) => error instanceof type) ? undefined : error;
  }
}
