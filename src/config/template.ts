/** The configuration that `brep init` writes; `etc/brep.conf` is a copy. All state goes in the directory `state`. */
export const configTemplate = (state: string): string => `\
# The configuration of a brep server: one "name value" a line, and comments on
# lines of their own. Relative paths start at this file. docs/configuration.md
# lists every option, and "brep check --config FILE" reports mistakes.

## Server

# Only this machine can connect. Before you change that, turn on tokens below
# and read docs/operators/deployment.md.
listen 127.0.0.1:8080

# The address that users see. Links, mail and a signed repository need it.
#host https://pkg.example.org

# The database, keys and unsent mail.
state-dir ${state}/state

# What needs a token from "brep token create": submit, ci, upload, read or
# metrics. One a line.
#require-token submit
#require-token ci

# A reverse proxy whose X-Forwarded-For names the client.
#trusted-proxy loopback

## Package submission: bdep publish

submit-data ${state}/submit-data
submit-temp ${state}/submit-temp
submit-max-size 104857600
submit-form builtin:default

# Adds each valid package to the repository at once. With builtin:check, it
# waits for "brep repo approve".
submit-handler builtin:publish

## The repository: bpkg fetch

# Served under /1/. "brep repo key" signs it. Its summary and prerequisites go
# into settings/repositories.manifest there; see docs/developers/publishing.md.
repository-dir ${state}/repository

# Without sections, everything is in /1/. With them, in /1/stable and so on.
#repository-section stable
#repository-section *=testing

# Keeps a copy of another repository under /-/mirror/NAME/1/, so that builds go
# on when it is down; see docs/operators/mirrors.md.
#mirror cppget=https://pkg.cppget.org/1/stable FINGERPRINT

## CI requests: bdep ci

ci-data ${state}/ci-data
ci-form builtin:default

# Reads the repository and queues its packages' builds; see docs/developers/ci.md.
ci-handler builtin:load

# Where repositories may be. Without this option, at any public address; a
# server on this machine or on a private network has to be listed.
#ci-repository-allow git.example.org
#ci-repository-allow *

## Builds

# What is built where. Nothing runs until an agent asks for work; see
# docs/operators/builds.md.
build-config buildtab

# Agents' public keys. Without them, whoever can connect can take tasks and
# send results.
#build-bot-agent-keys agent-keys

## Build artifacts

upload-data bindist=${state}/upload-data/bindist
upload-max-size bindist=536870912

# Binary packages are unpacked here, and served under /-/bindist/.
upload-handler bindist=builtin:bindist
bindist-root ${state}/bindist

## Mail

# Mail goes through sendmail on PATH, or through smtp-url.
#email brep@example.org
#smtp-url smtp://mail.example.org:587
#submit-email admin@example.org
#ci-email admin@example.org
`;

/** The other files that `brep init` writes beside the configuration, by name. */
export const COMPANION_FILES: Readonly<Record<string, string>> = {
  buildtab: `\
# One line for each configuration that packages are built in. An agent gets a
# line's builds if one of its machines matches the pattern. A request is
# finished only when every line is built, so list only what you have agents for.
#
# MACHINE-PATTERN  NAME  TARGET  CLASSES  [ARGUMENT...]  [~WARNING-REGEX...]
#
# The classes host and build2 have tools and build system modules built with the
# arguments of the line. Leave them out for a target that cannot run here. The
# argument config.install.root=/usr/local has installations tested too.

# On an ARM machine, the target is aarch64-linux-gnu.
linux**  linux  x86_64-linux-gnu  "all default linux host build2"

#linux*-gcc*    linux-gcc-O3  x86_64-linux-gnu  "all linux gcc optimized host build2"  config.cc.coptions=-O3
#linux*-clang*  linux-clang   x86_64-linux-gnu  "all default linux clang host build2"  config.cxx=clang++
`,
};
