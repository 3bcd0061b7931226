import fs from "node:fs";
import { execa } from "execa";
import { onTestFinished } from "vitest";
import { whyNoGuest } from "../../src/sandbox/vm/probe.js";
import { MAIN, PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

const ORDINARY = 65534;
const IS_ROOT = process.getuid() === 0;

/** The kinds of user that the tests run `brep` as. Only root can act as all of them. */
export const CALLERS = IS_ROOT
  ? [
      { caller: "root", hasManyIds: true },
      { caller: "an ordinary user", uid: ORDINARY, hasManyIds: true },
      { caller: "a user without subordinate ids", uid: ORDINARY, hasManyIds: false },
    ]
  : [{ caller: "this user" }];

export const ISOLATIONS = ["namespaces", "vm"];

/** Skips the test unless this machine can give that isolation. */
export function needsIsolation(context, isolation) {
  needs(context, "bwrap");
  const lack = isolation === "vm" && whyNoGuest();
  context.skip(Boolean(lack), lack);
}

// In a mount namespace of its own, so that the machine's files stay as they are. The checkout and Node are mounted
// in the open, because root may keep them where no one else can look.
const STEP_DOWN = `
  open=$1 project=$2 node=$3; shift 3
  mount --bind "$project" "$open/project"; mount --bind "$node" "$open/node"
  mount --bind "$open/ids" /etc/subuid; mount --bind "$open/ids" /etc/subgid
  exec setpriv --reuid=${ORDINARY} --regid=${ORDINARY} --clear-groups "$open/node" "$open/project/dist/cli/main.js" "$@"`;

function commandOf({ uid, hasManyIds }) {
  if (!uid) return [process.execPath, MAIN];
  const open = scratchDirectory({ ids: hasManyIds ? `${uid}:3000000:65536\n` : "", node: "", "project/empty": "" });
  fs.chmodSync(open, 0o755);
  return ["unshare", "--mount", "sh", "-ec", STEP_DOWN, "sh", open, PROJECT, process.execPath];
}

/** A private home directory with `files`, and ways to run `brep` there as `caller`, with `caller.isolation`. */
export function as(caller, context, files = {}) {
  const { isolation = "namespaces" } = caller;
  needsIsolation(context, isolation);
  if (caller.uid) needs(context, "newuidmap");
  const home = scratchDirectory(files);
  const [program, ...prefix] = commandOf(caller);
  const own = () => {
    if (!caller.uid) return;
    for (const name of ["", ...Object.keys(files)]) {
      for (let file = `${home}/${name}`; file.length >= home.length; file = file.replace(/\/[^/]*$/, "")) {
        fs.lchownSync(file, caller.uid, caller.uid);
      }
    }
  };
  own();
  // Tests use the home directory as a work directory, which must not hold the store.
  const state = scratchDirectory();
  if (caller.uid) fs.chownSync(state, caller.uid, caller.uid);
  const brep = (args, options = {}) => {
    const env = { HOME: home, XDG_STATE_HOME: state, STATE_DIRECTORY: undefined, ...options.env };
    const child = execa(program, [...prefix, ...args], {
      cwd: home,
      reject: false,
      stdin: options.input ? "pipe" : "ignore",
      ...options,
      env,
    });
    onTestFinished(async () => {
      child.kill();
      await child;
    });
    return child;
  };
  const sandbox = (flags, script, options = {}) =>
    brep(["sandbox", "--isolation", isolation, ...flags, "--", "sh", "-c", script], options);
  return { home, brep, sandbox };
}

/** The processes of this machine that have `marker` on their command line. */
export function processesWith(marker) {
  return fs.readdirSync("/proc").filter((pid) => {
    try {
      return fs.readFileSync(`/proc/${pid}/cmdline`, "latin1").includes(marker);
    } catch {
      return false;
    }
  });
}

/** Returns a unique argument for `sleep`, by which a test can find its process. */
export const uniqueSleep = () => `600.${process.pid}${Math.floor(Math.random() * 1e6)}`;

/** The processes of this machine that have a file under `directory` mounted. Those of a guest have its kernel. */
export function processesMounting(directory) {
  return fs.readdirSync("/proc").filter((pid) => {
    try {
      return fs.readFileSync(`/proc/${pid}/mountinfo`, "latin1").includes(` ${directory}/`);
    } catch {
      return false;
    }
  });
}
